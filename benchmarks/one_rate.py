"""The storage of a baseline that is rebuilt after exllamav3's default method: one rate, and scales as they come."""

from dataclasses import dataclass
from typing import Any

from zssvd_pl import EXL3
from zssvd_pl.algorithm.quantizers.exl3 import EXL3Quantizer, Mul1


class _HalfRate(EXL3Quantizer):
    @staticmethod
    def code_for(bits: float) -> Mul1:
        low, high = (EXL3Quantizer.code_for(bits + half) for half in (-0.5, 0.5))
        return Mul1(16, 0, 0.0, (low.gain + high.gain) / 2, (low.excess + high.excess) / 2)


@dataclass
class OneRate(EXL3):
    """2.5 bits for every matrix. No EXL3 folder is written of it."""

    def offered(self) -> dict[str | None, Any]:
        return {None: _HalfRate([2.5], fitting_steps=0)}
