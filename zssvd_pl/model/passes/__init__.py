"""Running the model during a run, in bounded memory."""
