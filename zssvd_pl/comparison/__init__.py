"""What `zssvd compare` does."""
