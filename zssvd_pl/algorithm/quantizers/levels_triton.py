"""The nearest levels of even grids and of codebooks, on a GPU. Neither places nor distances are ever written out.

Targets are [matrices, rows, runs of SIZE], and a run's places are `targets * inverse + start`. An error counts by the
`weights` [matrices, 1, runs] of its column. The KIND of levels says what the `table` holds:

- EVEN: whole numbers between each matrix's two ends.
- HALVES: for each half step from -128, the nearest level.
- a vector's length: the codebook's vectors of magnitudes, and beside it the `terms` of their distances.
"""

from __future__ import annotations

from zssvd_pl.portable.kernel_launch_zssvd import jit, tl

EVEN, HALVES = 0, 1


@jit
def _vectors(
    places: tl.tensor, weights: tl.tensor, table: tl.tensor, terms: tl.tensor,
    VECTOR: tl.constexpr, ENTRIES: tl.constexpr, EVEN_SIGNS: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """The levels, in eights, and their codes. The matrix units give the distances, less each place's own length, and a
    distance takes its code along in its last bits."""
    COUNT: tl.constexpr = places.numel // VECTOR
    places, weights = tl.reshape(places, (places.numel // 8, 8)), tl.reshape(weights, (places.numel // 8, 8))
    negative = (places < 0).to(tl.int32)
    if EVEN_SIGNS:  # where their number must be even, the weight that loses least by it takes the wrong one
        cheapest = tl.argmin(tl.abs(places) * weights, 1, keep_dims=True)
        negative ^= tl.sum(negative, 1, True) & (tl.arange(0, 8)[None, :] == cheapest).to(tl.int32)
    signs = (1 - 2 * negative).to(tl.float32)
    magnitudes, weights = tl.reshape(places * signs, (COUNT, VECTOR)), tl.reshape(weights, (COUNT, VECTOR))
    weights = tl.maximum(weights / tl.maximum(tl.max(weights, 1, keep_dims=True), 1e-30), 1e-4).to(tl.float16)
    pulls = (-2 * tl.minimum(tl.maximum(magnitudes, -1e4), 1e4) * weights.to(tl.float32)).to(tl.float16)
    both = tl.reshape(tl.join(pulls, weights), (COUNT, 2 * VECTOR))
    if VECTOR == 4:  # a product takes 16 numbers
        both = tl.reshape(tl.join(both, tl.zeros_like(both)), (COUNT, 16))
    least, some = tl.full((COUNT, 32), float("inf"), tl.float32), tl.arange(0, 32)[None, :]
    for first in tl.static_range(0, ENTRIES, 32):
        distances = tl.dot(both, tl.load(terms + (first + some) * 16 + tl.arange(0, 16)[:, None]))
        marked = distances.to(tl.int32, bitcast=True) & -ENTRIES | first
        least = tl.minimum(least, marked.to(tl.float32, bitcast=True))
    least = (least.to(tl.int32, bitcast=True) | some).to(tl.float32, bitcast=True)
    codes = tl.min(least, 1).to(tl.int32, bitcast=True) & ENTRIES - 1
    levels = tl.load(table + codes[:, None] * VECTOR + tl.arange(0, VECTOR)[None, :])
    return tl.reshape(levels, signs.shape) * signs, codes


@jit
def search(
    targets: tl.tensor, weights: tl.tensor, inverses: tl.tensor, starts: tl.tensor, table: tl.tensor, terms: tl.tensor,
    sums: tl.tensor, found: tl.tensor, found_codes: tl.tensor,
    steps: tl.tensor, count: tl.tensor, in_matrix: tl.tensor, in_row: tl.tensor,
    SIZE: tl.constexpr, RUNS: tl.constexpr, KIND: tl.constexpr, ENTRIES: tl.constexpr, EVEN_SIGNS: tl.constexpr,
    MISSES: tl.constexpr,
) -> None:  # fmt: skip
    """For `count` runs. `sums` gets the squared MISSES of each of so many trials as there are `steps`. Or the levels of
    one are `found`, with a codebook's codes, and `sums` gets their four `Moments`."""
    runs, within = tl.program_id(0) * RUNS + tl.arange(0, RUNS), tl.arange(0, SIZE)[None, :]
    inside, read = runs < count, tl.minimum(runs, count - 1)
    entries, matrix = read.to(tl.int64)[:, None] * SIZE + within, read // in_matrix
    t = tl.load(targets + entries)
    w = tl.load(weights + (matrix * in_row + read % in_row).to(tl.int64)[:, None] * SIZE + within)
    if KIND == 0:
        low, high = tl.load(table + 2 * matrix)[:, None], tl.load(table + 2 * matrix + 1)[:, None]
    trial = read.to(tl.int64)
    for _ in range(steps):
        places = t * tl.load(inverses + trial)[:, None] + tl.load(starts + trial)[:, None]
        if KIND == 0:  # the sum has no digit left for a fraction, and so rounds to the even neighbour as torch does
            levels = tl.minimum(tl.maximum(places, low), high) + 12582912.0 - 12582912.0
        elif KIND == 1:
            levels = tl.load(table + tl.minimum(tl.maximum(2 * places + 256, 0.0), 511.0).to(tl.int32))
        else:
            eights, codes = _vectors(places, w, table, terms, KIND, ENTRIES, EVEN_SIGNS)
            levels = tl.reshape(eights, (RUNS, SIZE))
        if MISSES:
            tl.store(sums + trial, tl.sum((places - levels) * (places - levels) * w, 1), inside)
        else:
            tl.store(found + entries, levels.to(found.dtype.element_ty), inside[:, None])
            tl.store(sums + trial, tl.sum(w * levels * t, 1), inside)
            tl.store(sums + trial + count, tl.sum(w * levels * levels, 1), inside)
            tl.store(sums + trial + count + count, tl.sum(w * levels, 1), inside)
            tl.store(sums + trial + count + count + count, tl.sum(w * t, 1), inside)
            if KIND > 1:
                vectors = tl.program_id(0).to(tl.int64) * codes.numel + tl.arange(0, codes.numel)
                tl.store(found_codes + vectors, codes, vectors // (SIZE // KIND) < count)
        trial += count
