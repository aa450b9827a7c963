"""How long llama.cpp takes to decode with each of its types."""

import numpy

from zssvd_pl.portable.codec_ggml_zssvd import BLOCK_TYPES

# Over Q4_K's time, by `benchmarks.gguf_types` on one core with AVX2. On a GPU they are said to differ far less.
_TIMES = {"Q2_K": 0.81, "Q3_K": 1.03, "Q4_K": 1.0, "Q5_K": 1.34, "Q6_K": 1.3, "Q8_0": 1.49, "Q2_0": 11.37}
_TIMES |= {"Q4_0": 0.85, "Q4_1": 1.24, "Q5_0": 1.41, "Q5_1": 1.53, "IQ4_NL": 0.91, "IQ4_XS": 1.09}
_TIMES |= {"IQ2_XXS": 1.75, "IQ2_XS": 1.95, "IQ2_S": 1.64, "IQ3_XXS": 2.36, "IQ3_S": 2.75}
_USUAL = ("IQ2_XXS", "Q2_K", "Q3_K", "Q4_K", "Q5_K", "Q6_K", "Q8_0")  # no K type is as small as the first


def relative_time(kind: str | None, bits: float) -> float:
    """Over that of an even mix of the two usual types around so many bits. A type that is not known counts as that."""
    widths = [8 * BLOCK_TYPES[name].size / BLOCK_TYPES[name].block for name in _USUAL]
    usual = float(numpy.interp(bits, widths, [_TIMES[name] for name in _USUAL]))
    return _TIMES.get(kind or "", usual) / usual
