"""The language model: reading it, finding its targets, observing them, and writing the compressed model."""
