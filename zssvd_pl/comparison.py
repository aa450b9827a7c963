"""Scoring any models against the dense one. The signature of `compare` is also its command line."""

import gc
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zssvd_pl.data.datamodule import Reader, TextDataModule
from zssvd_pl.data.windows import opening
from zssvd_pl.errors import require, require_positive
from zssvd_pl.evaluation.divergence import Divergence, by_token
from zssvd_pl.evaluation.reference import Reference
from zssvd_pl.model.folder import load_to_score, load_tokenizer, size_of
from zssvd_pl.model.passes.working import WorkingModel
from zssvd_pl.model.source.dense import SourceModel, context_length, reader_of, reading
from zssvd_pl.model.structure.targets import find_structure, without_targets
from zssvd_pl.report.card import shown_name
from zssvd_pl.report.figures import aligned_table, comparison_table
from zssvd_pl.report.pages import comparison_page
from zssvd_pl.runtime.devices import HOST, compute_dtype, moved, named_device
from zssvd_pl.runtime.files import absolute_if_local, write_text
from zssvd_pl.runtime.processes import Processes
from zssvd_pl.runtime.progress import Progress
from zssvd_pl.runtime.quiet import as_in_a_command
from zssvd_pl.runtime.sums import is_finite
from zssvd_pl.writing.own_text import ANSWERS
from zssvd_pl.writing.placing import writer_for

_SEED = 2**20  # apart from any calibration's
_SEQ_LEN = 512


class Compared(NamedTuple):
    """The mean `kl` in nats per token, with its error and 99th percentile, and how often the top tokens agree."""

    name: str
    bytes: int
    kl: float
    standard_error: float
    kl_99: float
    top1: float


class Comparison(NamedTuple):
    """The `models` in the order given, on so many `tokens` of a `text`, which is described in words."""

    dense: str
    dense_bytes: int
    models: list[Compared]
    tokens: int
    text: str
    page: Path | None

    def __str__(self) -> str:
        table = aligned_table(*comparison_table([model._asdict() for model in self.models]))
        plot = f" Plot: {self.page}" if self.page else ""
        return f"{table}\n\nKL from {self.dense} in nats per token, on {self.tokens:,} tokens of {self.text}.{plot}"


def compare(
    dense: str | os.PathLike,
    models: Sequence[str | os.PathLike],
    text: str | None = None,
    windows: int = 32,
    seq_len: int | None = None,
    output: str | None = None,
    device: str | None = None,
    trust_remote_code: bool = False,
) -> Comparison:
    """Score folders and GGUF files, ours or not, against the dense model. One model is held at a time.

    Args:
        text: A source, as for fit. null is the dense model's own answers to questions that it makes up.
        windows: How many are scored; of a text, evenly spaced ones.
        seq_len: Tokens in a window. null is 512, or the shortest context of the models.
        output: The page with the table and the plot. null is compare.html for the command, and from Python none.
        device: Such as cpu or cuda:1. null is a GPU if there is one.
        trust_remote_code: Run the Python code of an architecture that transformers lacks.
    """
    require_positive(windows=windows, seq_len=seq_len)
    names = [os.fspath(name) for name in ([models] if isinstance(models, str | os.PathLike) else models)]
    require(names, "Give a model to compare with the dense one.")
    page = Path(output).expanduser() if output else None
    require(
        not (page and page.exists()) or _is_ours(page), f"{page} exists and is no comparison; choose a new --output."
    )
    with as_in_a_command():
        scorer = _Scorer(os.fspath(dense), names, seq_len, named_device(device), trust_remote_code)
        scorer.take_text(text, windows)
        dense_bytes, found = scorer.score_dense(), list(map(scorer.score, names))
    about = "its own answers" if text is None else "the given text"
    result = Comparison(os.fspath(dense), dense_bytes, found, int(scorer.scored.sum()), about, page)
    if page:
        public = [model._asdict() | {"name": shown_name(absolute_if_local(model.name))} for model in found]
        title = shown_name(absolute_if_local(dense))
        write_text(page, comparison_page(title, dense_bytes, f"{result.tokens:,} tokens of {about}", public))
    return result


class _Scorer:
    """All that a model's config or tokenizer can refuse comes before any is scored."""

    def __init__(self, dense: str, names: list[str], seq_len: int | None, device: torch.device, trusted: bool) -> None:
        self._dense, self._names, self._device, self._trusted = dense, names, device, trusted
        self._source, self._progress, contexts = SourceModel(dense, trusted), Progress(), {}
        for name in (*names, dense):
            with HOST, reading(f"the model {name}"):
                contexts[name] = context_length(reader_of(name, {"trust_remote_code": trusted}).config()) or 2**62
        self._seq_len = seq_len or min(_SEQ_LEN, *contexts.values())
        for name, context in contexts.items():
            require(self._seq_len <= context, f"The context of {name} is {context} tokens; lower --seq_len to that.")
        vocabulary = self._source.tokenizer.get_vocab()
        for name in names:
            same = vocabulary.items() <= load_tokenizer(name, trusted).get_vocab().items()
            require(same, f"{name} has another tokenizer than {dense}, so they cannot be compared; leave it out.")
        self._tokens, self._dtype = len(vocabulary), compute_dtype(self._source.skeleton.dtype, device)

    def take_text(self, text: str | None, windows: int) -> None:
        """The token ids, and which predictions are `scored`."""
        source, progress = self._source, self._progress
        del self._source  # and the weights that it may load
        if text is not None:
            data = TextDataModule([], [text], self._seq_len, evaluation_windows=windows)
            (self._ids,) = data.read(Reader.of(source.skeleton, source.tokenizer), progress, False).sets.values()
            self.scored = torch.ones_like(self._ids[:, 1:], dtype=torch.bool)
            return
        writer = writer_for(source, find_structure(source.model), Processes(self._device), None, progress.say)
        written = writer.write(ANSWERS, windows, self._seq_len, _SEED, progress)
        first = torch.tensor(opening(source.tokenizer), dtype=torch.long, device=HOST).expand(windows, -1)
        self._ids, self.scored = torch.cat([first, written.ids], 1), torch.cat([first.bool(), written.scored], 1)[:, 1:]
        require(self.scored.any(), "The chat template leaves no room for an answer; raise --seq_len.")

    @torch.no_grad()
    def score_dense(self) -> int:
        model, size = self._loaded(self._dense)
        self._reference = Reference({}, model.model.get_output_embeddings(), model.structure.logit_map)
        rows = self._progress.track(self._ids, f"Scoring {self._dense}")
        self._states = [moved(model.hidden(row[None].to(self._device))[0], HOST) for row in rows]
        _require_finite(self._dense, *self._states, self._reference.head.weight)
        return size

    def score(self, name: str) -> Compared:
        model, size = self._loaded(name)
        rows = min(self._tokens, self._reference.head.out_features)
        has_all = model.model.get_output_embeddings().out_features >= rows
        require(has_all, f"{name} predicts fewer tokens than {self._dense}, so they cannot be compared; leave it out.")
        pairs = zip(self._progress.track(self._ids, f"Scoring {name}"), self._states, strict=True)
        found = (by_token(model, row, self._reference, hidden) for row, hidden in pairs)
        kl, agrees = map(torch.stack, zip(*found, strict=True))
        _require_finite(name, kl)
        return Compared(name, size, *Divergence.of(kl, agrees, self.scored))

    def _loaded(self, name: str) -> tuple[WorkingModel, int]:
        """With its bytes as it is stored, whatever dtype it is loaded in."""
        gc.collect()
        model = load_to_score(name, self._trusted, None, dtype=self._dtype)
        size = sum(file.stat().st_size for file in reader_of(name, {}).weight_files()) or size_of(name, model)
        _require_finite(name, *(weight for weight in model.parameters() if weight.is_floating_point()))
        return WorkingModel(model, without_targets(model), self._dtype).to(self._device), size


def _require_finite(name: str, *tensors: Tensor) -> None:
    finite = all(is_finite(tensor.detach()) for tensor in tensors if tensor.numel() and tensor.dtype.itemsize > 1)
    require(finite, f"{name} holds or computes NaN or infinity, so it is damaged; leave it out.")


def _is_ours(page: Any) -> bool:
    return bool(page.is_file() and b"<title>Distance from" in page.read_bytes()[:400])
