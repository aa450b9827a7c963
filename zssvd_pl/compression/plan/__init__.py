"""What a run will do and what that takes, from shapes alone."""
