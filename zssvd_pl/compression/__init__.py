"""Applying the algorithm to a model, over any number of ranks and within a memory limit."""
