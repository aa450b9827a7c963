"""What `zssvd compress` adds to a run: sizes by name, the files to publish, and their card."""
