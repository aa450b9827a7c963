"""What operations would cost on a GPU.

The host launches each, the card takes the longer of its arithmetic and its memory traffic, and the host waits whenever
it reads a value. A Triton kernel's arithmetic is its compiled instructions.
"""

import math
import sys
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from benchmarks.compiling import Compiled, named_settings
from zssvd_pl.portable.kernel_launch_zssvd import Launch

LAUNCH, SHORTEST, WAIT = 8e-6, 2.5e-6, 15e-6  # seconds
_FEWEST_PROGRAMS = 264  # fewer than two for each of 132 processors take no less time
_WAITING = ("local_scalar_dense", "nonzero", "equal", "linalg_check_errors")
_PASSED_ON = ("kernel_launch_zssvd", "linalg")  # their callers say more


class Card(NamedTuple):
    """Each second: bytes, instructions, and multiplications plus additions by dtype. They are assumed, at about 0.75 of
    the data sheets."""

    memory: float
    link: float
    instructions: float
    rates: dict[str, float]


CARDS = {
    "H100": Card(2.7e12, 25e9, 25e12, {"16 bits": 700e12, "tf32": 350e12, "float32": 48e12, "float64": 50e12}),
    "RTX 4090": Card(0.85e12, 20e9, 30e12, {"16 bits": 150e12, "tf32": 75e12, "float32": 55e12, "float64": 1.1e12}),
}


class Meter:
    """`seconds` are by card and phase, `places` by card and function, and `counts` by phase and what is counted."""

    def __init__(self) -> None:
        self.phases: list[str] = []
        self.seconds: dict[str, Any] = {name: Counter() for name in CARDS}
        self.places: dict[str, Any] = {name: Counter() for name in CARDS}
        self.counts: Any = Counter()
        self._clocks = dict.fromkeys(CARDS, (0.0, 0.0))  # the host's, and the card's
        self._compiled: dict[object, Compiled] = {}

    def charge(
        self,
        flops: float = 0,
        kind: str = "float32",
        moved: float = 0,
        instructions: float = 0,
        copied: float = 0,
        waits: bool = False,
    ) -> None:
        phase = self.phases[-1] if self.phases else "other"
        place = f"{phase[:3]}:{_place()}"
        for key, count in (("launches", 1), ("waits", waits), (kind, flops / 1e12), ("GB", moved / 1e9)):
            self.counts[phase, key] += count
        for name, card in CARDS.items():
            host, device = self._clocks[name]
            limits = flops / card.rates[kind], moved / card.memory, instructions / card.instructions, copied / card.link
            end = max(device, host := host + LAUNCH) + max(SHORTEST, *limits)
            self._clocks[name] = end + WAIT if waits else host, end
            self.seconds[name][phase] += end - device
            self.places[name][place] += end - device

    def operation(self, op: Any, arguments: dict[str, Any], result: Any) -> None:
        """One of torch's."""
        name = op.name().partition("::")[2].partition(".")[0].strip("_")
        given, made = ([t for t in tree_leaves(some) if isinstance(t, Tensor)] for some in (arguments, result))
        if name.startswith("empty") or not given + made:
            return
        sizes = [min(t.nbytes, t.untyped_storage().nbytes()) for t in given + made]
        picks = name.startswith(("index", "gather", "embedding")) and not op.name().endswith("_")
        moved: float = 2 * sum(t.nbytes for t in made) if picks else sum(sizes)
        moved = 3 * sizes[len(given) - 1] if "index_put" in name else moved
        first, flops, solves = (given + made)[0], 0.0, "eigh" in name or "svd" in name
        kind, side = _kind_of(first), first.shape[-1] if first.ndim else 1
        if name in ("mm", "bmm", "addmm", "baddbmm"):
            left = given[1 if "add" in name else 0]
            kind, flops = _kind_of(left), 2 * made[0].numel() * left.shape[-1]
        elif "cholesky" in name or "solve_triangular" in name:  # cuSOLVER and trsm do not use the matrix units
            thirds = 2 if "inverse" in name else 1
            numbers = thirds * first.numel() / 3 if "cholesky" in name else given[1].numel()
            kind, flops = kind.replace("tf32", "float32"), 1.5 * side * numbers
        elif solves:  # the reduction to three diagonals reads the matrix once for each column
            kind, flops, moved = kind.replace("tf32", "float32"), 8 * side * first.numel(), side / 6 + 3000
            moved *= first.nbytes
        self.charge(flops, kind, moved, waits=name in _WAITING or solves)

    def kernel(self, launch: Launch, tensors: Sequence[Tensor]) -> None:
        """One of ours. Its loops take `steps` turns, and it reads or writes each tensor once."""
        settings = named_settings(launch)
        constants = (value if name.isupper() else value % 16 == 0 for name, value in settings.items())
        if (key := (launch.kernel, *constants, *(t.dtype for t in tensors))) not in self._compiled:
            self._compiled[key] = Compiled(launch, tensors)
        compiled, programs, steps = self._compiled[key], math.prod(launch.programs), settings.get("steps", 1)
        moved = sum(min(tensor.nbytes, tensor.untyped_storage().nbytes()) for tensor in tensors)
        if "CHUNK" in settings:  # the wide search's main loop has one chunk, for up to 8 choices
            steps *= settings["PARTS"] // settings["CHUNK"] * max(1, 2 ** settings["BITS"] // 8)
        instructions = max(programs, _FEWEST_PROGRAMS) * compiled.instructions(steps)
        kind, flops = compiled.products(steps)
        self.charge(programs * flops, kind, moved, instructions)

    def attention(self, query: Tensor, key: Tensor, value: Tensor, *_: Any, **__: Any) -> Tensor:
        """For the fused kernel, which the simulated device lacks."""
        self.charge(4 * query.numel() * key.shape[-2] * (3.5 if query.requires_grad else 1), "16 bits")
        return query + (key[:, :1] + value[:, :1])

    def norm(self, x: Tensor, *_: Any) -> Tensor:
        """Likewise. A copy moves as much, and the backward pass reads the input too."""
        if x.requires_grad:
            self.charge(moved=3 * x.nbytes)
        return x.clone()


def _kind_of(tensor: Tensor) -> str:
    tf32 = torch.backends.cuda.matmul.fp32_precision == "tf32"
    return {2: "16 bits", 8: "float64"}.get(tensor.element_size(), "tf32" if tf32 else "float32")


def _place() -> str:
    """The function of ours that asks for it."""
    frame: Any = sys._getframe(1)  # noqa: SLF001
    while frame:
        package, _, module = frame.f_globals.get("__name__", "").rpartition(".")
        if package.startswith("zssvd_pl") and module not in _PASSED_ON:
            return f"{module}.{frame.f_code.co_name}"
        frame = frame.f_back
    return "?"
