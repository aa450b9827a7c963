"""Quantizers: one file for each kind of code. `base.Quantizer` is the interface."""

from zssvd_pl.algorithm.quantizers import ggml_scalar, ggml_vector

CATALOGUE = (ggml_scalar, ggml_vector)  # known by import
