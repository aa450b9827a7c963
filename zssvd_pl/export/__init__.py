"""One exporter for each file format. `base.Exporter` is the interface."""

from zssvd_pl.export import compressed_tensors, folder, gguf  # noqa: F401 (they make themselves known)
