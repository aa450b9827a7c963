"""The files that travel with exported models. They import only torch, transformers and each other."""

from . import catalogue_zssvd

__all__ = ["catalogue_zssvd"]
