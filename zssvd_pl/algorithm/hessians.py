"""The Hessians of a layer's loss, on its input side (A) and its output side (G), and their factors.

An error E in the weight costs about tr(G E A E') / 2. Whitening multiplies by their Cholesky factors, and LDLQ feeds
rounding errors forward by their LDL factors. A full Hessian is [n, n], or only its diagonal blocks [n / b, b, b].

The widest Hessian of a large model takes gigabytes, so the functions here work in place or a slice at a time.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from zssvd_pl.errors import ZSSVDError

_SLICES, _SHORT, _BALANCING = 8, 256, 4
_STACKED, _MOST = 2**24, 16  # numbers, and Hessians, that are factored at once
_MANY = 4  # matrices of one shape that are worth a batch: more than read one input, as a layer's experts are


class LDL(NamedTuple):
    """A Hessian as U diag(pivots) U' for a unit upper triangle U, with its channels in the order of rounding.

    Attributes:
        order: The channels in that order, each within its block. None, with `triangle`, if the Hessian is diagonal.
        pivots: What an error costs in each channel, in their own order, once the later ones have made up for it.
    """

    order: Tensor | None
    triangle: Tensor | None
    pivots: Tensor | None

    def importances(self, like: Tensor) -> Tensor:
        """The pivots, for channels `like` these."""
        return torch.ones_like(like) if self.pivots is None else self.pivots


class Cholesky:
    """A Hessian S S' and its Cholesky factor S. Either is given, and the other is computed when it is first needed.

    Args:
        factor: Lower triangular, or diagonal [n]. Without it or the `matrix`, it is the identity.
        response: W C W' for a part C of the Hessian that `factor` leaves out. Such a factor only decomposes that one W.
        power: Each input channel's mean square, which is the same for all layers that read that input.

    Attributes:
        peak: A bound on the size of those inputs, if the storage has asked for one.
        reach: How large each channel's weights are, over all those layers.
    """

    peak: Tensor | None = None
    reach: Tensor | None = None

    def __init__(
        self,
        factor: Tensor | None = None,
        response: Tensor | None = None,
        power: Tensor | None = None,
        matrix: Tensor | None = None,
    ) -> None:
        self._factor, self._matrix, self.response, self.power = factor, matrix, response, power
        self.is_diagonal = matrix is None and (factor is None or factor.ndim == 1)

    @property
    def factor(self) -> Tensor | None:
        if self._factor is None and self._matrix is not None:
            self._factor = factorized(self._matrix.clone)
        return self._factor

    @property
    def side(self) -> int:
        """That of its blocks, or 0 if it is diagonal."""
        held = self._factor if self._matrix is None else self._matrix
        return 0 if held is None or self.is_diagonal else held.shape[-1]

    def blended(self, weight: float) -> "Cholesky":
        """Of (H + weight diag H) / (1 + weight), in place of this one, which nothing may have factored yet."""
        if weight and self._matrix is not None:
            keep_correlations(self._matrix, 1 / (1 + weight))
        return self

    def multiply(self, x: Tensor) -> Tensor:
        """x S"""
        if (factor := self.factor) is None or factor.ndim == 1:
            return x if factor is None else x * factor
        return by_blocks(x, factor, torch.matmul)

    def divide(self, x: Tensor) -> Tensor:
        """x S^-1"""
        if (factor := self.factor) is None or factor.ndim == 1:
            return x if factor is None else x / factor
        return by_blocks(x, factor, lambda x, s: torch.linalg.solve_triangular(s, x, upper=False, left=False))

    def hessian(self, like: Tensor) -> Tensor:
        """S S', for channels `like` these. It is shared, so it must not be changed."""
        if self.is_diagonal:
            return self.multiply(torch.ones_like(like)).square().diag()
        if self._matrix is None:
            assert self._factor is not None
            self._matrix = self._factor @ self._factor.mT
        return self._matrix

    @cached_property
    def ldl(self) -> LDL:
        """In act-order."""
        return self.new_ldl()

    def new_ldl(self) -> LDL:
        """The same, for the caller to keep or to change."""
        if self.is_diagonal:
            return LDL(None, None, None if self._factor is None else self._factor.square())
        if (ready := vars(self).pop("ldl", None)) is not None:
            return LDL(*(None if part is None else part.clone() for part in ready))
        return ldl_of(self.hessian(torch.empty(0, device="cpu")))

    def importances(self, like: Tensor) -> Tensor:
        """Those of `ldl`, without holding on to its triangle."""
        return self._pivots.importances(like)

    def last_pivots(self, like: Tensor) -> Tensor:
        """1 / diag(H^-1): what an error costs once all other channels have made up for it."""
        if self.is_diagonal:
            return self.multiply(torch.ones_like(like)).square()
        lower = factorized(self.hessian(like).clone) if self._factor is None else self._factor
        return inverse_diagonal(lower).flatten().reciprocal()

    def rotated(self, scales: Tensor, rotate: Callable[[Tensor], Tensor], run: int) -> Tensor:
        """R' D H D R for D = diag(scales), where x R = rotate(x) mixes only channels within one `run`."""
        hessian = self.hessian(scales)
        if hessian.ndim == 3:
            across = scales.view(len(hessian), 1, -1)
            return rotate(rotate((hessian * across).mul_(across.mT)).mT)
        result = torch.empty_like(hessian)
        for rows in _slices(len(hessian), run):
            result[rows] = rotate(rotate((hessian[rows] * scales).mul_(scales[rows, None])).T).T
        return result

    @cached_property
    def _pivots(self) -> LDL:
        return LDL(None, None, (self.ldl if "ldl" in vars(self) else self.new_ldl()).pivots)


class Hessians(NamedTuple):
    """A layer's two Hessians, with the Cholesky factors S and R; the whitened weight is R' W S."""

    input: Cholesky = Cholesky()
    output: Cholesky = Cholesky()


def by_blocks(x: Tensor, matrix: Tensor, apply: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """apply(x, matrix), where the matrix may be diagonal blocks that each take their own columns of x."""
    if matrix.ndim == 2:
        return apply(x, matrix)
    return apply(x.reshape(-1, *matrix.shape[:2]).transpose(0, 1), matrix).transpose(0, 1).reshape(x.shape)


def diagonal_of(hessian: Tensor) -> Tensor:
    """A view."""
    return hessian.diagonal(dim1=-2, dim2=-1)


def keep_correlations(hessian: Tensor, share: float) -> Tensor:
    """Scale all but its diagonal, in place."""
    diagonal = diagonal_of(hessian).clone()
    diagonal_of(hessian.mul_(share)).copy_(diagonal)
    return hessian


def act_order(diagonal: Tensor, groups: Sequence[int] = (1,)) -> Tensor:
    """The channels by falling diagonal, within each of its rows. `groups` are nested sizes, widest first, whose
    channels stay adjacent. The channels within the last of them keep their own order."""
    order, outer = torch.arange(diagonal.numel(), device=diagonal.device), diagonal.shape[-1]
    for size in groups:
        members = order.view(-1, outer // size, size)
        falling = diagonal.flatten()[members].amax(-1).argsort(dim=-1, stable=True).flip(-1)
        order, outer = members.gather(1, falling[..., None].expand_as(members)).flatten(), size
    return order


def ldl_of(hessian: Tensor, groups: Sequence[int] = (1,), scales: Tensor | None = None) -> LDL:
    """Of D H D for D = diag(scales). It takes little more than one copy of the Hessian."""
    diagonal, side = diagonal_of(hessian), hessian.shape[-1]
    if not diagonal.any():
        return LDL(None, None, None)
    order = act_order(diagonal if scales is None else diagonal * scales.view_as(diagonal).square(), groups)
    last_first = order.view_as(diagonal).flip(-1)

    def reordered() -> Tensor:
        result = torch.empty_like(hessian, memory_format=torch.contiguous_format)
        places = last_first.view(-1, side)
        for rows in _slices(side):
            some = hessian.reshape(-1, side).index_select(0, places[:, rows].flatten()).view(len(places), -1, side)
            torch.gather(some, 2, (places % side)[:, None].expand_as(some), out=result.view(-1, side, side)[:, rows])
            del some  # before the next is made
        if scales is not None:
            result.mul_(scales[last_first][..., None]).mul_(scales[last_first][..., None, :])
        return result

    lower = factorized(reordered)
    roots = diagonal_of(lower).clone()
    pivots = roots.square().flatten()[last_first.flatten().argsort()]
    return LDL(order, _reversed(lower.div_(roots[..., None, :])), pivots)


def ldls_of(hessians: Iterable[Tensor], groups: Sequence[int] = (1,), scales: Sequence[Tensor] = ()) -> list[LDL]:
    """`ldl_of` for each. Small ones of one shape are factored at once, as the diagonal blocks of one Hessian."""
    found: dict[int, LDL] = {}
    waiting: dict[torch.Size, dict[int, Tensor]] = {}

    def factor(batch: dict[int, Tensor]) -> None:
        shape = next(iter(batch.values())).shape
        if len(batch) >= _MANY and diagonal_of(stack := torch.stack([*batch.values()])).any(-1).all():
            factors = ldl_of(stack.flatten(0, -3), groups, torch.cat([scales[n] for n in batch]) if scales else None)
            assert factors.order is not None and factors.triangle is not None and factors.pivots is not None
            orders, pivots = factors.order.view(len(batch), -1), factors.pivots.view(len(batch), -1)
            split = map(LDL, orders % orders.shape[1], factors.triangle.view(-1, *shape), pivots)
            found.update(zip(batch, split, strict=True))
        else:
            found.update({n: ldl_of(one, groups, scales[n] if scales else None) for n, one in batch.items()})

    for number, hessian in enumerate(hessians):
        batch = waiting.setdefault(hessian.shape, {})
        batch[number] = hessian
        if max(_MANY, len(batch) + 1) * hessian.numel() > _STACKED:
            factor(waiting.pop(hessian.shape))
        del hessian, batch  # before the next is made
    while waiting:
        factor(waiting.popitem()[1])
    return [found[number] for number in range(len(found))]


def factor_together(choleskys: Iterable[Cholesky], triangles: bool = True) -> None:
    """If they are many, have the `ldl` of each ready, or without its triangle only its `importances`."""
    lacking = [one for one in dict.fromkeys(choleskys) if not one.is_diagonal and "ldl" not in vars(one)]
    for start in range(0, len(lacking), _MOST) if len(lacking) >= _MANY else ():
        some = lacking[start : start + _MOST]
        for one, ldl in zip(some, ldls_of(one.hessian(torch.empty(0, device="cpu")) for one in some), strict=True):
            vars(one).update({"ldl": ldl} if triangles else {"_pivots": LDL(None, None, ldl.pivots)})


def inverse_columns(lower: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Some columns at a time of a lower triangle's inverse, from their diagonal down."""
    for columns in _slices(lower.shape[-1]):
        rest = lower[..., columns.start :, columns.start :]
        identity = torch.eye(rest.shape[-1], columns.stop - columns.start, dtype=lower.dtype, device=lower.device)
        yield columns, torch.linalg.solve_triangular(rest, identity, upper=False)


def inverse_diagonal(lower: Tensor) -> Tensor:
    """diag((L L')^-1) for a lower triangle."""
    pieces = []
    for _, piece in inverse_columns(lower):
        pieces.append(piece.square_().sum(-2))
        del piece  # before the next is made
    return torch.cat(pieces, -1)


def inverse_from(lower: Tensor, dtype: torch.dtype) -> Tensor:
    """(L L')^-1"""
    root = torch.zeros_like(lower, dtype=dtype)
    for columns, piece in inverse_columns(lower):
        root[..., columns.start :, columns] = piece
        del piece
    return root.mT @ root


def damped_cholesky(
    covariance: Tensor, ridge: float, shrinkage: float = 0.0, in_place: bool = False, reach: Tensor | None = None
) -> Cholesky:
    """Of C + shrinkage diag(C) + ridge `usual_level`."""
    if not diagonal_of(covariance).any():
        return Cholesky()
    level = usual_level(diagonal_of(covariance), reach)
    damped = covariance if in_place else covariance.clone(memory_format=torch.contiguous_format)
    diagonal_of(damped).mul_(1 + shrinkage).add_(ridge * level)
    return Cholesky(matrix=damped)


def reach_of(weight: Tensor) -> tuple[Tensor, Tensor]:
    """The mean square of each row and of each column, once the other side is evened out (Sinkhorn)."""
    squares, columns = weight.square(), torch.ones_like(weight[0])
    for _ in range(_BALANCING):
        rows = (squares @ columns.reciprocal() / len(columns)).clamp_min(1e-25)
        columns = (rows.reciprocal() @ squares / len(rows)).clamp_min(1e-12)
    return rows, columns


def usual_level(diagonal: Tensor, reach: Tensor | None) -> Tensor:
    """The diagonal's mean, in each channel's own unit. `reach` is how large its weights are, by `reach_of`.

    A model is the same if a channel grows and its weights shrink, and so is this. Only a channel whose weights are next
    to nothing gets less, or it would outweigh all others.
    """
    if reach is None:
        return diagonal.mean()
    reach = reach.view_as(diagonal)
    least = reach.flatten().sort().values[reach.numel() // 2] / 4
    level = (diagonal * reach).mean() / reach.maximum(least)
    return level.where(level.isfinite() & (level > 0), diagonal.mean())


def factorized(make: Callable[[], Tensor]) -> Tensor:
    """The Cholesky factor of a new matrix, in that one's memory. A ridge grows tenfold until there is one."""
    for ridge in (0, *(10.0**power for power in range(-8, 4))):
        lower = make()
        if ridge:
            diagonal_of(lower).add_(ridge * diagonal_of(lower).mean())
        upper, failed = lower.mT, lower.new_empty(lower.shape[:-2], dtype=torch.int32)  # the layout that LAPACK has
        if not torch.linalg.cholesky_ex(upper, upper=True, out=(upper, failed))[1].any():
            return lower
        del lower, upper
    raise ZSSVDError("A covariance cannot be factorised at any ridge; check the model for non-finite activations.")


def _reversed(matrix: Tensor) -> Tensor:
    """Its rows and its columns in the opposite order; in place if it is one large block."""
    if matrix.ndim == 3 or len(_slices(side := len(matrix))) == 1:
        return matrix.flip(-2, -1)
    for rows in _slices(-(-side // 2)):
        top, bottom = matrix[rows], matrix[side - rows.stop : side - rows.start]
        top[:], bottom[:] = bottom.flip(0, 1), top.flip(0, 1)
    return matrix


def _slices(side: int, run: int = 1) -> list[slice]:
    """A few, of whole runs. A short side is one."""
    size = run * -(-max(_SHORT, side // _SLICES) // run)
    return [slice(start, min(start + size, side)) for start in range(0, side, size)]


def diagonal_cholesky(scale: Tensor) -> Cholesky:
    """A diagonal S in which dead channels keep a small weight, so that it stays invertible."""
    level = scale.mean()
    return Cholesky(scale.clamp_min(1e-4 * level)) if level > 0 else Cholesky()
