"""From a stream of text to windows of tokens, in bounded memory."""

import heapq
import random
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zssvd_pl.runtime.devices import HOST

EVALUATION_CHARACTERS = 8_000_000  # up to here an evaluation set is tokenized whole


class Sample(NamedTuple):
    """Passages in their order in the text; `whole` says that none was left out."""

    passages: list[str]
    whole: bool


def sample_passages(pieces: Iterable[str], length: int, characters: int, seed: int) -> Sample:
    """A uniform sample of about `characters`, in passages of about `length`, from one pass over the text."""
    generator, room, seen = random.Random(seed), max(1, characters // length), 0
    kept: list[tuple[float, int, str]] = []
    for seen, passage in enumerate(_passages(pieces, length), 1):
        (heapq.heappush if len(kept) < room else heapq.heappushpop)(kept, (generator.random(), seen, passage))
    return Sample([passage for _, _, passage in sorted(kept, key=lambda entry: entry[1])], seen <= room)


def _passages(pieces: Iterable[str], length: int) -> Iterator[str]:
    """Cut before a space. The cuts depend on the text alone, not on the pieces in which it arrives."""
    buffer = ""
    for piece in pieces:
        buffer, start = buffer + piece, 0
        while len(buffer) - start > length:
            space = buffer.rfind(" ", start + length // 2, start + length)
            end = space if space > start else start + length
            yield buffer[start:end]
            start = end
        buffer = buffer[start:]
    if buffer:
        yield buffer


def opening(tokenizer: Any) -> list[int]:
    """The BOS, if the tokenizer puts one before a text."""
    bos = [tokenizer.bos_token_id]
    return bos if tokenizer("a")["input_ids"][:1] == bos else []


def cut_windows(texts: Iterable[str], tokenizer: Any, length: int, bos_per_window: bool, split: bool = False) -> Tensor:
    """All non-overlapping windows [N, length]. A BOS, if the tokenizer adds one, opens each or only the first.

    With `split`, the spelling of a special token, such as <unk>, is ordinary text.
    """
    bos = opening(tokenizer)
    options = {"add_special_tokens": False, "verbose": False} | ({"split_special_tokens": True} if split else {})
    parts = [[] if bos_per_window else bos, *(tokenizer(text, **options)["input_ids"] for text in texts)]
    ids = torch.cat([torch.tensor(part, dtype=torch.long, device=HOST) for part in parts])
    body = length - len(bos) * bos_per_window
    windows = ids[: len(ids) // body * body].view(-1, body)
    return windows if body == length else torch.nn.functional.pad(windows, (1, 0), value=bos[0])


def evenly_spaced(windows: Tensor, count: int | None) -> Tensor:
    if count is None or count >= len(windows):
        return windows
    return windows[torch.arange(count, device=HOST) * len(windows) // count]


def shuffled(windows: Tensor, seed: int) -> Tensor:
    return windows[torch.randperm(len(windows), generator=torch.Generator(HOST).manual_seed(seed), device=HOST)]


def overlap(first: Sample, second: Sample) -> bool:
    """Whether most of the long lines of one sample are also in the other."""
    lines = [{line for line in "".join(s.passages).splitlines() if len(line) >= 40} for s in (first, second)]
    return 2 * len(lines[0] & lines[1]) > min(map(len, lines)) or "".join(first.passages) == "".join(second.passages)
