"""Decoding the layout `trellis` in Triton. A thread loads the few words of a tile's row once, and cuts its 16 windows
from them. `CODE` has the whole bits of the rate, which is all that the choice of those words depends on, and a run of
tiles that divides a row."""

from __future__ import annotations

from .kernel_launch_zssvd import jit, tl
from .kernel_triton_zssvd import in_a_register, interleaved


@jit
def trellis_tile(
    streams: tl.tensor, scales: tl.tensor, code: tl.tensor, zeros: tl.tensor, strip: tl.tensor, step: tl.tensor,
    height: tl.tensor, length: tl.tensor, words: tl.tensor, CODE: tl.constexpr, HIGH: tl.constexpr,
    WIDE: tl.constexpr, DTYPE: tl.constexpr,
) -> tuple[tl.tensor, ...]:  # fmt: skip
    """The levels, which need no scales or zeros. In float16, one instruction computes two of them."""
    WHOLE: tl.constexpr = CODE[0]
    RUN: tl.constexpr = CODE[1]
    rows, columns = strip * HIGH + tl.arange(0, HIGH), step * WIDE + tl.arange(0, WIDE)
    tiles, across = length // (16 * RUN) * RUN, step * (WIDE // 16) + tl.arange(0, WIDE // 16)[None, :]
    read = tl.minimum(rows, height - 1)[:, None]  # what lies beyond is read, and not used
    first = read % 16 * words
    loaded: tl.tuple = ()
    for later in tl.static_range(15 * WHOLE // 16 + 4):
        word = first // 16 + later
        word = read // 16 * words + tl.where(word < words, word, word - words)
        loaded += (tl.load(streams.to(tl.pointer_type(tl.uint16)) + (word * tiles + across), across < tiles, 0),)
    pairs: tl.tuple = ()
    for word in tl.static_range(15 * WHOLE // 16 + 3):
        pairs += ((loaded[word].to(tl.uint32) | loaded[word + 1].to(tl.uint32) << 16).to(tl.uint64),)

    multiplier = (tl.load(code) & 0x7FFF).to(tl.uint32) << 7
    h: tl.tuple = ()  # the hashes
    for c in tl.static_range(16):
        bits = pairs[c * WHOLE // 16] | pairs[c * WHOLE // 16 + 2] << 32
        window = (bits >> (first % 16 + c * words // 16 - c * WHOLE // 16 * 16).to(tl.uint64)).to(tl.uint32)
        h += (window * multiplier & 0x7FFF00 ^ in_a_register(0x40400080, words),)
    joined = interleaved(
        interleaved(h[0], h[4], h[8], h[12]), interleaved(h[1], h[5], h[9], h[13]),
        interleaved(h[2], h[6], h[10], h[14]), interleaved(h[3], h[7], h[11], h[15]),
    )  # fmt: skip
    ROOT: tl.constexpr = 0.5 ** (1 / 9)  # u takes the polynomial's half along
    u = tl.reshape(joined, (HIGH, WIDE)).to(tl.float32, bitcast=True) * ROOT - 3 * ROOT  # it was from 2 to 4
    slope = (tl.load(code + 1) & 0x3FFF).to(tl.float32) / (32768 * ROOT)
    if tl.float16 == DTYPE:
        u, slope = u.to(DTYPE), slope.to(DTYPE)
    square = u * u
    fourth = square * square
    return (u * (fourth * fourth + slope)).to(DTYPE), rows, columns, columns < length
