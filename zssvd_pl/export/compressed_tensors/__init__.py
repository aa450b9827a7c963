"""Pack-quantized checkpoints of the compressed-tensors library, which stock vLLM serves."""

from zssvd_pl.export.compressed_tensors import exporter  # noqa: F401
