"""Quantizers: one file for each kind of code. `base.Quantizer` is the interface."""
