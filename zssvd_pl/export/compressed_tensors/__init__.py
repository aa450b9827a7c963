"""Pack-quantized checkpoints of the compressed-tensors library, which stock vLLM serves."""
