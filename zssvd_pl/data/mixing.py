"""Windows from several sources in given shares, and windows of chats that begin where a conversation does."""

import heapq
import random
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from zssvd_pl.data.records import Piece
from zssvd_pl.data.sources import Stream
from zssvd_pl.data.windows import opening
from zssvd_pl.runtime.devices import HOST


def shares_of(total: int, weights: Sequence[float], available: Sequence[int]) -> list[int]:
    """In proportion to the weights. What a source lacks goes to the others, and only if all lack is it less."""
    counts = [0] * len(weights)
    for _ in range(min(total, sum(available))):
        open_places = (place for place, count in enumerate(counts) if count < available[place])
        counts[min(open_places, key=lambda place: (counts[place] + 0.5) / weights[place])] += 1
    return counts


def interleaved(groups: Sequence[Tensor]) -> Tensor:
    """The order that spreads each group evenly over all, so that any run of windows is in proportion too."""
    places = [(torch.arange(len(group), device=HOST).double() + 0.5) / len(group) for group in groups]
    return torch.cat(places).argsort(stable=True)


class ChatSample:
    """Takes a uniform sample of a stream's chats, of up to so many characters, and lets its other documents pass.

    Attributes:
        taken: The characters of all chats, and `passed` the length of all else.
    """

    def __init__(self, characters: int, seed: int) -> None:
        self._room, self._chance, self._kept = characters, random.Random(seed), list[tuple[float, str]]()
        self.taken = self.passed = 0

    def others(self, stream: Stream, longest: int) -> Iterator[Iterable[Piece]]:
        """Of a chat only the `longest` first characters are kept."""
        seen = 0
        for document in stream.documents():
            is_chat, seen = stream.tally.kinds["chats"] > seen, stream.tally.kinds["chats"]
            if not is_chat:
                yield map(self._counted, document)
                continue
            chat = "".join(map(str, document))
            heapq.heappush(self._kept, (self._chance.random(), chat[:longest]))
            self.taken, self._room = self.taken + len(chat), self._room - len(chat[:longest])
            while self._room < 0:
                self._room += len(heapq.heappop(self._kept)[1])

    def _counted(self, piece: Piece) -> Piece:
        self.passed += len(piece)
        return piece

    @property
    def chats(self) -> list[str]:
        """In a random order."""
        return [chat for _, chat in sorted(self._kept)]


def chat_windows(chats: Iterable[str], tokenizer: Any, length: int) -> Tensor:
    """Each begins with a conversation, and further ones fill it. Of the last of those the rest is dropped, but one
    that is longer than a window goes on in the next ones, up to its end, where its answers are."""
    bos, full, window = opening(tokenizer), list[list[int]](), list[int]()
    for chat in chats:
        ids = tokenizer(chat, add_special_tokens=False, verbose=False)["input_ids"]
        ids, body = ids[len(bos) :] if ids[: len(bos)] == bos else ids, length - len(bos)
        if len(ids) > body:
            starts = (min(start, len(ids) - body) for start in range(0, len(ids), body))
            full += [bos + ids[start : start + body] for start in starts]
        elif len(window := window + bos + ids) >= length:
            full.append(window[:length])
            window = []
    return torch.tensor(full, dtype=torch.long, device=HOST).view(-1, length)
