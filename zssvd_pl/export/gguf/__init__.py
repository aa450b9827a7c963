"""GGUF files, for llama.cpp and Ollama."""

from zssvd_pl.export.gguf import exporter  # noqa: F401 (it makes itself known)
