"""From a stream of text to windows of tokens, in bounded memory."""

import heapq
import random
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zssvd_pl.runtime.devices import HOST

EVALUATION_CHARACTERS = 8_000_000  # up to here an evaluation set is tokenized whole
_CHARACTERS_PER_ID = 4
_JUDGED_TOKENS, _PHRASE = 2**15, 8
_SENTENCE = 24  # characters, from which two equal ones are no coincidence


class Sample(NamedTuple):
    """Passages in their order in the text; `whole` says that none was left out."""

    passages: list[Any]  # all text, or all lists of token ids
    whole: bool


def sample_passages(pieces: Iterable[Any], length: int, characters: int, seed: int) -> Sample:
    """A uniform sample of about `characters`, in passages of about `length`, from one pass over the text.

    A token id counts for `_CHARACTERS_PER_ID` characters.
    """
    generator, room, seen = random.Random(seed), max(1, characters // length), 0
    kept: list[tuple[float, int, Any]] = []
    for seen, passage in enumerate(_passages(pieces, length), 1):
        (heapq.heappush if len(kept) < room else heapq.heappushpop)(kept, (generator.random(), seen, passage))
    return Sample([passage for _, _, passage in sorted(kept, key=lambda entry: entry[1])], seen <= room)


def _passages(pieces: Iterable[Any], length: int) -> Iterator[Any]:
    """Text is cut before a space. The cuts depend on the text alone, not on the pieces in which it arrives."""
    waiting: list[Any] = []
    size = 0
    for piece in pieces:
        waiting.append(piece)
        limit = length if isinstance(piece, str) else length // _CHARACTERS_PER_ID
        if (size := size + len(piece)) > limit:
            buffer, start = joined(waiting), 0
            while len(buffer) - start > limit:
                space = buffer.rfind(" ", start + limit // 2, start + limit) if isinstance(buffer, str) else -1
                end = space if space > start else start + limit
                yield buffer[start:end]
                start = end
            waiting, size = [buffer[start:]], len(buffer) - start
    if size:
        yield joined(waiting)


def joined(pieces: list[Any]) -> Any:
    return [token for piece in pieces for token in piece] if pieces and isinstance(pieces[0], list) else "".join(pieces)


def opening(tokenizer: Any) -> list[int]:
    """The BOS, if the tokenizer puts one before a text."""
    bos = [tokenizer.bos_token_id]
    return bos if tokenizer("a")["input_ids"][:1] == bos else []


def cut_windows(texts: list[Any], tokenizer: Any, length: int, bos_per_window: bool, split: bool = False) -> Tensor:
    """All non-overlapping windows [N, length]. A BOS, if the tokenizer adds one, opens each or only the first.

    With `split`, the spelling of a special token, such as <unk>, is ordinary text.
    """
    bos = opening(tokenizer)
    options = {"add_special_tokens": False, "verbose": False} | ({"split_special_tokens": True} if split else {})
    parts = [text if isinstance(text, list) else tokenizer(text, **options)["input_ids"] for text in texts]
    if parts and bos and parts[0][:1] == bos and isinstance(texts[0], list):  # ids that bring their own
        parts[0] = parts[0][1:]
    parts.insert(0, [] if bos_per_window else bos)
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


def sameness(windows: Tensor, vocabulary: int) -> str:
    """How the first of these windows lack variety, in words; empty for ordinary text."""
    ids = windows[: max(1, _JUDGED_TOKENS // windows.shape[1])]
    if (distinct := len(ids.unique())) < min(ids.numel() ** 0.5, vocabulary / 8):
        return f"has only {distinct} distinct tokens among {ids.numel():,}"
    tokens = ids.flatten().tolist()
    phrases = list(zip(*(tokens[start:] for start in range(_PHRASE)), strict=False))
    if (share := len(set(phrases)) / max(1, len(phrases))) < 0.25 and phrases:
        return f"repeats itself: only {share:.0%} of its phrases are distinct"
    return ""


def overlap(first: Sample, second: Sample, tokenizer: Any) -> float:
    """The share of the smaller sample's sentences that the other has too. Short ones count if there are no others."""
    sentences = []
    for sample in (first, second):
        texts = (text if isinstance(text, str) else tokenizer.decode(text) for text in sample.passages)
        sentences.append({" ".join(part.split()) for part in re.split(r"[\n.!?\u3002]", "".join(texts))} - {""})
    long = [{sentence for sentence in found if len(sentence) >= _SENTENCE} for found in sentences]
    ours, theirs = long if all(long) else sentences
    return len(ours & theirs) / max(1, min(len(ours), len(theirs)))
