"""The methods that the paper compares with, as choices beside its own."""

from zssvd_pl.baselines import asvd, dip_svd, dobi_svd, svd_llm  # noqa: F401 (so that they are found by name)
