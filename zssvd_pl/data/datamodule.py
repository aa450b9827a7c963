"""The DataModule: calibration windows, held-out windows, and any number of evaluation sets."""

import json
import math
import os
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol, cast

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from zssvd_pl.data import sources, windows
from zssvd_pl.data.mixing import ChatSample, chat_windows, interleaved, shares_of
from zssvd_pl.data.prompts import read_prompts
from zssvd_pl.data.sources import Source
from zssvd_pl.errors import Caveat, require
from zssvd_pl.model.source.dense import context_length
from zssvd_pl.runtime.batches import Batch, Batches
from zssvd_pl.runtime.cache import digest
from zssvd_pl.runtime.progress import Progress

HELD_OUT, HELD_OUT_OWN = ALL_HELD_OUT = "held_back", "held_back_own"  # of the given text, and of the model's own

_CHARACTERS_PER_TOKEN = 16  # generous, so that a sample holds enough tokens in any language
_PASSAGE_PER_TOKEN = 32  # a passage spans several windows
_OVERLAP = 0.05  # of the sentences; unrelated texts of one kind share a few headings


class Reader(NamedTuple):
    """What a model can read: with which tokenizer, how many tokens at once, and the ids below `vocabulary`."""

    tokenizer: Any
    context: int | None
    vocabulary: int

    @classmethod
    def of(cls, model: Any, tokenizer: Any) -> "Reader":
        embeddings = model.get_input_embeddings()
        vocabulary = getattr(embeddings, "num_embeddings", None) or len(embeddings.weight)
        return cls(tokenizer, context_length(model.config), vocabulary)

    def fingerprint(self) -> str:
        """Differs between readers that may cut a text differently, even if one was made by changing the other."""
        tokenizer, backend = self.tokenizer, getattr(self.tokenizer, "backend_tokenizer", None)
        rules = json.loads(backend.to_str()) if backend else tokenizer.get_vocab()
        settled = rules | {"truncation": None, "padding": None}  # every call sets these anew
        return digest(
            settled, tokenizer.chat_template, tokenizer.all_special_ids, tokenizer("a").input_ids, self.vocabulary
        )


class _Sampled(NamedTuple):
    origins: set[object]
    text: windows.Sample


class Text(NamedTuple):
    """The windows that a DataModule has read, and the settings that decided them.

    Attributes:
        calibration: None if only the evaluation sets were asked for.
        sets: The windows of each evaluation set, and last the held-out ones.
    """

    calibration: Tensor | None
    sets: dict[str, Tensor]
    settings: dict[str, Any]


class Schedule(Protocol):
    """The trainer's module says in which batches it takes the windows: that depends on its method and processes."""

    def training_batches(self) -> Sequence[Batch]: ...

    def validation_sets(self) -> Sequence[str]: ...

    def validation_batches(self, name: str) -> Sequence[Sequence[Batch]]: ...


class TextDataModule(LightningDataModule):
    """Text to calibrate on and to evaluate on.

    A source is `wikitext2`, `ptb`, `c4`, a hub dataset, a file, a folder or a glob, with options after it as in
    `notes.csv::column=body::encoding=cp1252` or `NAME::config=en::split=train`. Calibration sources share
    the windows by their size, or by `::weight=3` if any has that. From Python it may also be a list of
    strings, chats or records, a `Dataset` of any kind, or a data frame.

    Args:
        calibration: The source that the compression is fitted to, or a list of sources.
        evaluation: The sources whose scores are reported. null is the test split of a calibration preset, or none.
        seq_len: Tokens in a window.
        calibration_windows: How many random windows calibrate.
        evaluation_windows: How many evenly spaced windows of each evaluation source are scored; null is all.
        held_back_windows: How many further calibration windows are set aside to choose the best iteration. With
            generated text, as many of those are too.
        batch_size: Windows in one pass on one device.
        seed: Picks the calibration windows, and seeds the generated ones. null is that of seed_everything, or 0.
        bos_per_window: If the tokenizer adds a BOS token, put one before every window, not only before the first.
        generated_share: For each calibration window, so many more that the dense model writes itself, on any topic.
        split_special_tokens: Read <unk> and the like as ordinary text. null does so in the presets only.
        prompts: A file with a prompt on each line; the report shows both models' answers. null is three, and [] none.
        align_chats: Begin each calibration window of chats where a conversation does.
    """

    def __init__(
        self,
        calibration: list[str] | Source = "wikitext2",
        evaluation: list[Source] | None = None,
        seq_len: int = 2048,
        calibration_windows: int = 256,
        evaluation_windows: int | None = None,
        held_back_windows: int = 4,
        batch_size: int = 1,
        seed: int | None = None,
        bos_per_window: bool = True,
        generated_share: float = 0.0,
        split_special_tokens: bool | None = None,
        prompts: list[str] | str | None = None,
        align_chats: bool = False,
    ) -> None:
        super().__init__()
        counts = {
            "calibration_windows": calibration_windows,
            "evaluation_windows": evaluation_windows,
            "held_back_windows": held_back_windows,
            "batch_size": batch_size,
        }
        for option, count in counts.items():
            require(count is None or count >= 1, f"--data.{option} must be at least 1; got {count}.")
        require(seq_len >= 2, f"--data.seq_len must be at least 2; got {seq_len}.")
        require(0 <= generated_share < math.inf, f"--data.generated_share must be 0 or more; got {generated_share}.")
        seed = int(os.environ.get("PL_GLOBAL_SEED", 0)) if seed is None else seed
        if evaluation is None:
            evaluation = [calibration] if sources.is_preset(calibration) else []
        self.calibration = calibration
        self.evaluation = list(evaluation) if isinstance(evaluation, list | tuple) else [evaluation]
        self.seq_len, self.batch_size, self.seed, self.bos_per_window = seq_len, batch_size, seed, bos_per_window
        self.calibration_windows, self.held_back_windows = calibration_windows, held_back_windows
        self.evaluation_windows, self.generated_share = evaluation_windows, generated_share
        self.split_special_tokens, self.align_chats = split_special_tokens, align_chats
        self.settings = {
            "calibration": sources.describe(calibration),
            "evaluation": [sources.describe(source) for source in self.evaluation],
            "seq_len": seq_len,
            **counts,
            "seed": seed,
            "bos_per_window": bos_per_window,
            "generated_share": generated_share,
            "split_special_tokens": split_special_tokens,
            "prompts": None if prompts is None else read_prompts(prompts),
            "align_chats": align_chats,
        }
        self.summaries: list[str] = []  # of each source that has been read
        self._text, self._read_by = Text(None, {}, self.settings), ""

    def train_dataloader(self) -> Batches:
        return Batches(self._schedule.training_batches)

    def val_dataloader(self) -> list[Batches]:
        return [Batches(partial(self._schedule.validation_batches, name)) for name in self._schedule.validation_sets()]

    @property
    def _schedule(self) -> Schedule:
        require(self.trainer, "The batches depend on the run; pass this DataModule to a trainer with a ZSSVDModule.")
        return cast(Schedule, self.trainer and self.trainer.lightning_module)

    def require_fits(self, context: int | None) -> None:
        require(
            context is None or self.seq_len <= context,
            f"--data.seq_len {self.seq_len} is longer than the model's context; use at most {context}.",
        )

    def named_sources(self) -> dict[str, Any]:
        """As a config file has them, with None for text that is only in memory."""
        return {key: self.settings[key] for key in ("calibration", "evaluation")}

    def read(self, reader: Reader, progress: Progress, calibrating: bool) -> Text:
        """Once for each reader. Validation alone reads the calibration text only if there is no other."""
        self.require_fits(reader.context)
        calibrating = calibrating or not self.evaluation
        if (fingerprint := reader.fingerprint()) != self._read_by:
            self._text, self._read_by, self.summaries = Text(None, {}, self.settings), fingerprint, []
        if self._text.calibration is None and (calibrating or not self._text.sets):
            self._notices, self.summaries = list[str](), []
            try:
                self._text = self._read_anew(reader, calibrating)
            finally:  # they may explain an error
                for line in self.summaries:
                    progress.say(line)
                for notice in self._notices:
                    progress.notice(notice)
        for notice in self._notices:  # each run that shares the text has them
            progress.notice(notice)
        return self._text

    def _read_anew(self, reader: Reader, calibrating: bool) -> Text:
        sets: dict[str, Tensor] = {}
        fitted, calibration, held_back = None, None, {}
        if calibrating:
            characters = max(2_000_000, _CHARACTERS_PER_TOKEN * self._needed * self.seq_len)
            fitted, ids = self._calibration(reader, characters)
            calibration, held_back[HELD_OUT] = self._draw(ids, reader)
        for source in self.evaluation:
            name = stem = sources.short_name(source)
            while name in sets or name in ALL_HELD_OUT:
                name = f"{stem}-{len(sets) + 1}" if name == stem else f"{name}+"
            weighted = any(map(sources.weight_of, sources.members(source)))
            require(not weighted, f"Only calibration sources have a ::weight; leave it out of {name}.")
            scored = self._sample(source, "evaluation", reader, windows.EVALUATION_CHARACTERS, 0)
            text = scored.text
            ids = self._cut(source, [windows.joined(text.passages)] if text.whole else text.passages, reader)
            require(len(ids), f"{name} is shorter than one window; add text or lower --data.seq_len {self.seq_len}.")
            sets[name] = windows.evenly_spaced(ids, self.evaluation_windows)
            if len(ids) < (self.evaluation_windows or 0):
                self._notices.append(
                    f"{name} has only {len(ids)} of the {self.evaluation_windows} windows to evaluate on."
                )
            if not text.whole:
                self._notices.append(
                    Caveat(f"{name} is evaluated on a sample of {windows.EVALUATION_CHARACTERS:,} characters.")
                )
            if fitted and (shared := _shared(fitted, scored, reader.tokenizer)):
                self._notices.append(Caveat(f"{name} {shared} the calibration text, so its scores look too good."))
        return Text(calibration, sets | held_back, self.settings)

    @property
    def _needed(self) -> int:
        return self.calibration_windows + self.held_back_windows

    def _calibration(self, reader: Reader, characters: int) -> tuple[_Sampled, Tensor]:
        """The windows in a random order. Sources without any weight count as one text."""
        members = sources.members(self.calibration)
        weights = [sources.weight_of(member) for member in members]
        samples, drawn = [], []
        for source in members if any(weights) else [self.calibration]:
            chats = ChatSample(characters, self.seed) if self.align_chats else None
            sample = self._sample(source, "calibration", reader, characters, self.seed, chats)
            ids = self._cut(source, sample.text.passages, reader)
            if chats and chats.chats:
                conversations = chat_windows(chats.chats, reader.tokenizer, self.seq_len)
                ids = _in_shares(
                    [ids, self._checked(conversations, reader)], [chats.passed, chats.taken], self._needed, self.seed
                )
            samples.append(
                sample._replace(
                    text=sample.text._replace(passages=sample.text.passages + (chats.chats if chats else []))
                )
            )
            drawn.append(ids)
        passages = windows.Sample([passage for sample in samples for passage in sample.text.passages], False)
        fitted = _Sampled({origin for sample in samples for origin in sample.origins}, passages)
        if not any(weights):
            return fitted, windows.shuffled(drawn[0], self.seed)
        shares = [weight or 1.0 for weight in weights]
        for member, ids, share in zip(members, drawn, shares, strict=True):
            if len(ids) < int(self._needed * share / sum(shares)):
                self._notices.append(
                    f"{sources.short_name(member)} has only {len(ids)} windows, fewer than its weight asks for."
                )
        return fitted, _in_shares(drawn, shares, self._needed, self.seed)

    def _draw(self, ids: Tensor, reader: Reader) -> tuple[Tensor, ...]:
        require(
            len(ids) >= self._needed,
            f"The calibration text gives {len(ids)} windows of {self.seq_len} tokens, but {self._needed} are needed "
            f"({self.held_back_windows} are held out); add text, "
            "or lower --data.calibration_windows or --data.seq_len.",
        )
        if sameness := windows.sameness(ids, reader.vocabulary):
            self._notices.append(
                Caveat(
                    f"The calibration text {sameness}, so the model will lose more on any other text, and the held-out "
                    "scores look too good. Give more varied text, or raise --data.generated_share."
                )
            )
        drawn = ids[: self._needed].clone()
        return tuple(drawn.split([self.calibration_windows, self.held_back_windows]))

    def _sample(
        self,
        source: Source,
        role: sources.Role,
        reader: Reader,
        characters: int,
        seed: int,
        chats: ChatSample | None = None,
    ) -> _Sampled:
        streams = [sources.Stream(member, role, reader.tokenizer) for member in sources.members(source)]
        length = _PASSAGE_PER_TOKEN * self.seq_len
        texts = [stream.joined(chats.others(stream, length)) if chats else stream for stream in streams]
        pieces = sources.end_to_end(texts, f"The {role} sources mix text and token ids; give only one kind.")
        text = windows.sample_passages(pieces, length, characters, seed)
        for stream in streams:
            self.summaries.append(f"{role.capitalize()} text: {stream.summary()}")
            for notice in stream.notices():
                self._notices.append(notice)
        return _Sampled({origin for stream in streams for origin in stream.origins()}, text)

    def _cut(self, source: Source, texts: list[Any], reader: Reader) -> Tensor:
        split = sources.is_preset(source) if self.split_special_tokens is None else self.split_special_tokens
        return self._checked(
            windows.cut_windows(texts, reader.tokenizer, self.seq_len, self.bos_per_window, split), reader
        )

    @staticmethod
    def _checked(ids: Tensor, reader: Reader) -> Tensor:
        largest = int(ids.max()) if len(ids) else 0
        require(
            largest < reader.vocabulary,
            f"The text holds the token id {largest}, but the model has {reader.vocabulary} embeddings and the "
            f"tokenizer {len(reader.tokenizer)} tokens; use the model's own, or call resize_token_embeddings first.",
        )
        return ids


def _in_shares(groups: Sequence[Tensor], weights: Sequence[float], count: int, seed: int) -> Tensor:
    """So many random windows in all, with each group's spread evenly."""
    counts = shares_of(count, weights, [len(group) for group in groups])
    taken = [windows.shuffled(group, seed)[:some] for group, some in zip(groups, counts, strict=True)]
    return torch.cat(taken)[interleaved(taken)]


def _shared(fitted: _Sampled, scored: _Sampled, tokenizer: Any) -> str:
    """How the two overlap, in words. Samples of one large file may have no sentence in common, so files count too."""
    share = windows.overlap(fitted.text, scored.text, tokenizer)
    if share >= _OVERLAP:
        return "is the same text as" if share > 0.9 else f"has {share:.0%} of its sentences in common with"
    return "is drawn from the same data as" if fitted.origins & scored.origins else ""
