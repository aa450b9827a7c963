"""What llama.cpp and transformers call the same model, and reading one from a GGUF file."""
