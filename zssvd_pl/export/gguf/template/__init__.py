"""GGUF for any family: llama.cpp's converter says what the file is, and only its matrices are replaced."""
