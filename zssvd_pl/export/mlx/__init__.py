"""Folders for MLX, which stock mlx-lm loads."""
