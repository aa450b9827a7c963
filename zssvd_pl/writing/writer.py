"""Running scripts through a model in large batches. All sequences of one take each step together, so none is padded."""

import itertools
import math
import random
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zssvd_pl.data.windows import opening
from zssvd_pl.errors import require
from zssvd_pl.model.passes.decode import caches_in, decode_step
from zssvd_pl.model.passes.head import drawn
from zssvd_pl.model.source.dense import context_length, stop_ids
from zssvd_pl.runtime.devices import HOST
from zssvd_pl.runtime.processes import Processes
from zssvd_pl.runtime.progress import Progress
from zssvd_pl.writing.cache import reserve
from zssvd_pl.writing.scripts import Draw, Instead, Script, Scripts

LOGIT_BYTES = 16  # that a sequence takes for each token of the vocabulary
_TIMED_STEPS = 3
_ROWS_DRAWN = 64  # at once, as that takes several copies of their logits


class Part(NamedTuple):
    """A share of the windows, each of which is so many sequences of one kind of script, or more if those would have
    over `longest` tokens. A step reads the cache of all its sequences, so short ones make far larger batches."""

    kind: str
    share: float
    sequences: int
    longest: float = math.inf


class Written(NamedTuple):
    """[windows, tokens], without the opening BOS, and which of the tokens are the model's answers or documents."""

    ids: Tensor
    scored: Tensor


class _Sequence:
    def __init__(self, script: Script) -> None:
        self.ids, self.scored, self._script, self.wanted = list[int](), list[bool](), script, next(script)

    def take(self, drawn_token: int) -> int:
        wanted = self.wanted
        token = drawn_token if isinstance(wanted, Draw) else int(wanted)
        self.wanted = self._script.send(token)
        if isinstance(self.wanted, Instead):
            token = int(self.wanted)
            self.wanted = self._script.send(token)
        self.ids.append(token)
        self.scored.append(isinstance(wanted, Draw) and wanted.scored)
        return token


class Writer:
    """`model` is the source's own or a rounded copy, on its device, where `room` bytes are free for the cache. The
    `processes` share out whole batches, so the text does not depend on their number."""

    def __init__(
        self, tokenizer: Any, model: Any, cached_numbers: tuple[int, int], room: int, processes: Processes
    ) -> None:
        self._model, self._cached_numbers, self._processes = model, cached_numbers, processes
        self._room, self._opening = min(processes.gather(room)), opening(tokenizer)
        self._vocabulary = min(len(tokenizer), model.config.get_text_config().vocab_size)
        self._stops = set(stop_ids(model, tokenizer))
        special = {number for number, token in tokenizer.added_tokens_decoder.items() if token.special}
        self._special = list(self._stops | special)
        self.scripts = Scripts(tokenizer, self._stops, self._vocabulary)
        for frame in self.scripts.frames:  # a question may end in a token of its own
            self._stops |= {frame.to_answer[0], frame.to_question[0]} & set(self._special)

    def write(self, parts: Sequence[Part], windows: int, seq_len: int, seed: int, progress: Progress) -> Written:
        """Collective."""
        body, batches = seq_len - len(self._opening), list[tuple[list[_Sequence], Tensor]]()
        rows: list[list[_Sequence]] = []
        by_length: dict[int, list[_Sequence]] = {}
        for part, count, length in self._counts(parts, windows, body):
            for _ in range(count):
                chances = (random.Random(f"{seed} {len(rows)} {place}") for place in range(part.sequences))
                rows.append([_Sequence(getattr(self.scripts, part.kind)(chance, length)) for chance in chances])
                by_length.setdefault(length, []).extend(rows[-1])
        ordered: list[_Sequence] = []
        for length, sequences in by_length.items():
            count = math.ceil(len(sequences) / self._batches(len(sequences), length))
            for batch in (sequences[start : start + count] for start in range(0, len(sequences), count)):
                batches.append((batch, self._draws(seed, len(ordered), len(batch), length)))
                ordered += batch
        dealt = batches[self._processes.index :: self._processes.count]
        steps = itertools.chain.from_iterable(itertools.starmap(self._steps, dealt))
        for _ in progress.track(steps, "Writing text", "generation", total=sum(draws.shape[1] for _, draws in dealt)):
            pass
        found = self._processes.merge({place: (one.ids, one.scored) for place, one in enumerate(ordered) if one.ids})
        for place, sequence in enumerate(ordered):
            sequence.ids, sequence.scored = found[place]
        ids = [[token for sequence in row for token in sequence.ids][:body] for row in rows]
        scored = [[flag for sequence in row for flag in sequence.scored][:body] for row in rows]
        return Written(torch.tensor(ids, device=HOST), torch.tensor(scored, device=HOST))

    def steps(self, parts: Sequence[Part], windows: int, seq_len: int) -> list[tuple[int, int]]:
        """That `write` will take: so many, for each size of batch."""
        by_length: Counter[int] = Counter()
        for part, count, length in self._counts(parts, windows, seq_len - len(self._opening)):
            by_length[length] += count * part.sequences
        batches = ((length, count, self._batches(count, length)) for length, count in by_length.items() if count)
        return [(length * times, math.ceil(count / times)) for length, count, times in batches]

    def seconds(self, parts: Sequence[Part], windows: int, seq_len: int) -> float:
        """That `write` will take, from a few steps at each size of batch. Reading a long cache comes on top."""
        total = 0.0
        for steps, count in self.steps(parts, windows, seq_len):
            batch = [_Sequence(self.scripts.piece(random.Random(row), seq_len)) for row in range(count)]
            times = [time.perf_counter() for _ in self._steps(batch, self._draws(0, 0, count, 2 + _TIMED_STEPS))]
            total += (times[-1] - times[1]) / _TIMED_STEPS * steps
        return total

    def _counts(self, parts: Sequence[Part], windows: int, body: int) -> Iterator[tuple[Part, int, int]]:
        """Each part's windows, and the length of its sequences. Without a template, documents stand in for chats."""
        reached, context = 0.0, context_length(self._model.config) or math.inf
        require(
            body + len(self._opening) <= context,
            f"seq_len {body + len(self._opening)} is longer than the model's context; use at most {context}.",
        )
        for part in parts:
            count = round((reached + part.share) * windows) - round(reached * windows)
            reached += part.share
            part = part._replace(sequences=max(part.sequences, math.ceil(body / part.longest)))
            part = part._replace(kind="document") if part.kind == "chat" and not self.scripts.frames else part
            longest_start = max((len(frame.start) for frame in self.scripts.frames), default=0)
            if part.kind == "chat" and 4 * longest_start * part.sequences > body:  # a long default system prompt
                part = part._replace(sequences=1)
            yield part, count, math.ceil(body / part.sequences)

    def _batches(self, sequences: int, length: int) -> int:
        return math.ceil(sequences / self._batch_size(length))

    def _batch_size(self, length: int) -> int:
        fixed, per_token = self._cached_numbers
        each = self._slack * self._model.dtype.itemsize * (fixed + per_token * length) + LOGIT_BYTES * self._vocabulary
        return max(1, int(self._room / each))

    @cached_property
    @torch.no_grad()
    def _slack(self) -> float:
        """A cache that cannot be reserved is held twice for a moment, in one block at a time, and leaves gaps."""
        output = decode_step(self._model, torch.tensor([[self._any_plain()]], device=self._model.device))
        return 1.05 if reserve(caches_in(output), 1) else 1.5

    @staticmethod
    def _draws(seed: int, first: int, count: int, length: int) -> Tensor:
        """A sequence's depend on its number alone."""
        seeded = (torch.Generator(HOST).manual_seed(seed * 2**24 + number) for number in range(first, first + count))
        return torch.stack([torch.rand(length, generator=one, dtype=torch.float32, device=HOST) for one in seeded])

    @torch.no_grad()
    def _steps(self, batch: Sequence[_Sequence], draws: Tensor) -> Iterator[None]:
        device = self._model.device
        on_device = partial(torch.tensor, device=device)
        is_special = torch.zeros(self._vocabulary, dtype=torch.bool, device=device)
        is_special[[token for token in self._special if token < self._vocabulary]] = True
        ids, output = on_device([[*self._opening, sequence.take(self._any_plain())] for sequence in batch]), None
        yield
        for step, uniform in enumerate(draws.to(device).T[1:]):
            output = decode_step(self._model, ids, output)
            if not step:
                reserve(caches_in(output), len(self._opening) + draws.shape[1])
            bound = on_device([not (isinstance(one.wanted, Draw) and one.wanted.may_stop) for one in batch])
            tokens = [
                drawn(
                    logits.float().masked_fill(some[:, None] & is_special, -torch.inf).softmax(-1).cumsum_(-1),
                    shares[:, None],
                )
                for logits, some, shares in zip(
                    *(x.split(_ROWS_DRAWN) for x in (output.logits[:, -1, : self._vocabulary], bound, uniform)),
                    strict=True,
                )
            ]
            taken = [[one.take(token)] for one, token in zip(batch, torch.cat(tokens)[:, 0].tolist(), strict=True)]
            ids = torch.cat([ids, on_device(taken)], 1)
            yield

    def _any_plain(self) -> int:
        """For a script that leaves its very first token to the model, which has nothing to go by."""
        return next(token for token in range(self._vocabulary // 2, self._vocabulary) if token not in self._special)
