"""Measuring a model: perplexity, zero-shot accuracy, throughput and spectra."""
