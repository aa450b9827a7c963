"""Folders for exllamav3 and TabbyAPI."""
