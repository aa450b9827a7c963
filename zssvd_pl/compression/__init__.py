"""Applying the algorithm to a model, over any number of processes and within a memory limit."""
