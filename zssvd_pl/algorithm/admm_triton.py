"""ADMM's elementwise work on a GPU, each part in one pass. Matrices are [count, height, length]."""

from __future__ import annotations

from zssvd_pl.portable.kernel_launch_zssvd import jit, tl


@jit
def _places(length: tl.tensor, WIDE: tl.constexpr) -> tuple[tl.tensor, ...]:
    """A program has a piece of one row."""
    row, columns = tl.program_id(0).to(tl.int64), tl.program_id(1) * WIDE + tl.arange(0, WIDE)
    return row, columns, row * length + columns, columns < length


@jit
def pulled(
    out: tl.tensor, targets: tl.tensor, values: tl.tensor, weight: tl.tensor, reach: tl.tensor, units: tl.tensor,
    height: tl.tensor, length: tl.tensor, WIDE: tl.constexpr,
) -> None:  # fmt: skip
    row, columns, places, inside = _places(length, WIDE)
    t, z, matrix = tl.load(targets + places, inside), tl.load(values + places, inside), row // height
    errors = t + tl.load(reach + matrix) * (z - t) - tl.load(weight + places, inside)
    tl.store(
        out + places, (errors * tl.load(units + matrix * length + columns, inside)).to(out.dtype.element_ty), inside
    )


@jit
def improved(
    x: tl.tensor, r: tl.tensor, solved: tl.tensor, share: tl.tensor, kept: tl.tensor,
    height: tl.tensor, length: tl.tensor, WIDE: tl.constexpr,
) -> None:  # fmt: skip
    row, _, places, inside = _places(length, WIDE)
    better = tl.load(solved + places, inside).to(tl.float32) * tl.load(share + row)
    better += tl.load(x + places, inside).to(tl.float32) * tl.load(kept + row)
    tl.store(x + places, better.to(x.dtype.element_ty), inside)
    tl.store(r + places, (tl.load(r + places, inside).to(tl.float32) - better).to(r.dtype.element_ty), inside)
