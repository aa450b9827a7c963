"""What a run holds and saves: weights, results and checkpoints."""
