"""One exporter for each file format. `base.Exporter` is the interface."""

from zssvd_pl.export.compressed_tensors.exporter import CompressedTensors
from zssvd_pl.export.folder import DenseFolder, PortableFolder, PrunedFolder
from zssvd_pl.export.gguf.exporter import GGUFFile
from zssvd_pl.export.mlx.exporter import MLXFolder

CATALOGUE = (PortableFolder, DenseFolder, PrunedFolder, CompressedTensors, GGUFFile, MLXFolder)  # known by import
