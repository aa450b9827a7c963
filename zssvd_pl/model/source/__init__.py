"""Reading the dense model: from a hub, a folder, an adapter or a GGUF file."""
