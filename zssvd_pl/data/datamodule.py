"""The DataModule: calibration windows, held-back windows, and any number of evaluation sets."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol, cast

from lightning.pytorch import LightningDataModule
from torch import Tensor

from zssvd_pl.data import sources, windows
from zssvd_pl.data.sources import Source
from zssvd_pl.errors import require
from zssvd_pl.runtime.batches import Batch, Batches
from zssvd_pl.runtime.progress import Progress

HELD_BACK = "held_back"

_CHARACTERS_PER_TOKEN = 16  # generous, so that a sample holds enough tokens in any language
_PASSAGE_PER_TOKEN = 32  # a passage spans several windows


class Text(NamedTuple):
    """The windows that a DataModule has read, and the settings that decided them.

    Attributes:
        calibration: None if only the evaluation sets were asked for.
        sets: The windows of each evaluation set, and last the held-back ones.
    """

    calibration: Tensor | None
    sets: dict[str, Tensor]
    settings: dict[str, Any]


class Schedule(Protocol):
    """The trainer's module says in which batches it takes the windows, as that depends on its method and its ranks."""

    def training_batches(self) -> Sequence[Batch]: ...

    def validation_batches(self, name: str) -> Sequence[Sequence[Batch]]: ...


class TextDataModule(LightningDataModule):
    """Text to calibrate on and to evaluate on.

    A source is `wikitext2`, `ptb`, `c4`, a hub dataset, a file or a folder, with options after it as in
    `notes.csv::column=body::encoding=cp1252` or `NAME::config=en::split=train`. From Python it may also be a list of
    strings, chats or records, or a `Dataset`.

    Args:
        calibration: The source that the compression is fitted to.
        evaluation: The sources whose perplexity is reported. null is the test split of a calibration preset, or none.
        seq_len: Tokens in a window.
        calibration_windows: How many random windows calibrate.
        evaluation_windows: How many evenly spaced windows of each evaluation source are scored; null is all.
        held_back_windows: How many further calibration windows are set aside to choose the best iteration.
        batch_size: Windows in one pass on one device.
        seed: Picks the calibration windows, and seeds the generated ones.
        bos_per_window: If the tokenizer adds a BOS token, put one before every window, not only before the first.
        generated_share: For each calibration window, so many more that the dense model writes itself, on any topic.
        split_special_tokens: Read <unk> and the like as ordinary text. null does so in the presets only.
    """

    def __init__(
        self,
        calibration: Source = "wikitext2",
        evaluation: list[Source] | None = None,
        seq_len: int = 2048,
        calibration_windows: int = 256,
        evaluation_windows: int | None = None,
        held_back_windows: int = 4,
        batch_size: int = 1,
        seed: int = 0,
        bos_per_window: bool = True,
        generated_share: float = 0.0,
        split_special_tokens: bool | None = None,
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
        if evaluation is None:
            evaluation = [calibration] if sources.is_preset(calibration) else []
        self.calibration = calibration
        self.evaluation = [evaluation] if sources.is_named(evaluation) else list(evaluation)
        self.seq_len, self.batch_size, self.seed, self.bos_per_window = seq_len, batch_size, seed, bos_per_window
        self.calibration_windows, self.held_back_windows = calibration_windows, held_back_windows
        self.evaluation_windows, self.generated_share = evaluation_windows, generated_share
        self.split_special_tokens = split_special_tokens
        self.settings = {
            "calibration": sources.describe(calibration),
            "evaluation": [sources.describe(source) for source in self.evaluation],
            "seq_len": seq_len,
            **counts,
            "seed": seed,
            "bos_per_window": bos_per_window,
            "generated_share": generated_share,
            "split_special_tokens": split_special_tokens,
        }
        self._text = Text(None, {}, self.settings)

    def train_dataloader(self) -> Batches:
        return Batches(self._schedule.training_batches)

    def val_dataloader(self) -> list[Batches]:
        return [Batches(partial(self._schedule.validation_batches, name)) for name in self._text.sets]

    @property
    def _schedule(self) -> Schedule:
        require(self.trainer, "The batches depend on the run; pass this DataModule to a trainer with a ZSSVDModule.")
        return cast(Schedule, self.trainer and self.trainer.lightning_module)

    def read(self, tokenizer: Any, context: int | None, progress: Progress, calibrating: bool) -> Text:
        """Read and tokenize the text, once. Validation alone reads the calibration text only if there is no other."""
        require(
            context is None or self.seq_len <= context,
            f"--data.seq_len {self.seq_len} is longer than the model's context; use at most {context}.",
        )
        calibrating = calibrating or not self.evaluation
        if self._text.calibration is not None or (self._text.sets and not calibrating):
            return self._text
        sets: dict[str, Tensor] = {}
        calibration_text = calibration = None
        if calibrating:
            calibration_text, drawn = self._draw_calibration(tokenizer)
        for source in self.evaluation:
            name = stem = sources.short_name(source)
            while name in sets or name == HELD_BACK:
                name = f"{stem}-{len(sets) + 1}" if name == stem else f"{name}+"
            text = self._sample(source, "evaluation", tokenizer, windows.EVALUATION_CHARACTERS, seed=0)
            texts = ["".join(text.passages)] if text.whole else text.passages
            ids = self._cut(source, texts, tokenizer)
            require(len(ids), f"{name} is shorter than one window; add text or lower --data.seq_len {self.seq_len}.")
            sets[name] = windows.evenly_spaced(ids, self.evaluation_windows)
            if not text.whole:
                progress.notice(f"{name} is evaluated on a sample of {windows.EVALUATION_CHARACTERS:,} characters.")
            same_file = sources.describe(source) == self.settings["calibration"] not in (None, *sources.PRESETS)
            if calibration_text and (windows.overlap(calibration_text, text) or (same_file and not text.whole)):
                progress.notice(f"{name} is the same text as the calibration text, so its perplexity looks too good.")
        if calibrating:
            calibration, sets[HELD_BACK] = drawn.split([self.calibration_windows, self.held_back_windows])
        self._text = Text(calibration, sets, self.settings)
        return self._text

    def _draw_calibration(self, tokenizer: Any) -> tuple[windows.Sample, Tensor]:
        needed = self.calibration_windows + self.held_back_windows
        characters = max(2_000_000, _CHARACTERS_PER_TOKEN * needed * self.seq_len)
        text = self._sample(self.calibration, "calibration", tokenizer, characters, self.seed)
        ids = self._cut(self.calibration, text.passages, tokenizer)
        require(
            len(ids) >= needed,
            f"The calibration text gives {len(ids)} windows of {self.seq_len} tokens, but {needed} are needed "
            f"({self.held_back_windows} are held back); add text, "
            "or lower --data.calibration_windows or --data.seq_len.",
        )
        return text, windows.shuffled(ids, self.seed)[:needed].clone()

    def _sample(self, source: Source, role: sources.Role, tokenizer: Any, characters: int, seed: int) -> windows.Sample:
        pieces = sources.stream(source, role, tokenizer)
        return windows.sample_passages(pieces, _PASSAGE_PER_TOKEN * self.seq_len, characters, seed)

    def _cut(self, source: Source, texts: list[str], tokenizer: Any) -> Tensor:
        split = sources.is_preset(source) if self.split_special_tokens is None else self.split_special_tokens
        return windows.cut_windows(texts, tokenizer, self.seq_len, self.bos_per_window, split)
