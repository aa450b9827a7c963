"""Processes, memory, files and progress: what a long run needs and the method does not care about."""
