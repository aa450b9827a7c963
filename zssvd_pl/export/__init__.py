"""One exporter for each file format. `base.Exporter` is the interface, and each is known once it is imported."""

from zssvd_pl.export.compressed_tensors.exporter import CompressedTensors
from zssvd_pl.export.exl3.exporter import EXL3Folder
from zssvd_pl.export.folder import DenseFolder, PortableFolder, PrunedFolder
from zssvd_pl.export.gguf.exporter import GGUFFile
from zssvd_pl.export.mlx.exporter import MLXFolder

CATALOGUE = (PortableFolder, DenseFolder, PrunedFolder, CompressedTensors, GGUFFile, MLXFolder, EXL3Folder)
