"""What a run shows people: the report page, its charts, and the model card."""
