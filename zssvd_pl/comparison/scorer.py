"""The KL of models that are in files, against a dense one that is too."""

import gc
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from zssvd_pl.data.datamodule import Reader, TextDataModule
from zssvd_pl.data.questions import answered_ids
from zssvd_pl.data.windows import opening
from zssvd_pl.errors import require
from zssvd_pl.evaluation.answers import THINKING, Question
from zssvd_pl.evaluation.divergence import Divergence, by_token
from zssvd_pl.evaluation.reference import Reference
from zssvd_pl.model.folder import load_to_score, load_tokenizer, size_of
from zssvd_pl.model.passes.working import WorkingModel
from zssvd_pl.model.source.dense import SourceModel, context_length, reader_of, reading, stop_ids
from zssvd_pl.model.structure.targets import without_targets
from zssvd_pl.runtime.devices import HOST, compute_dtype, moved
from zssvd_pl.runtime.progress import Progress
from zssvd_pl.runtime.sums import is_finite
from zssvd_pl.writing.own_text import ANSWERS
from zssvd_pl.writing.questions import SEED
from zssvd_pl.writing.writer import Writer

_SEQ_LEN, _OF_CHATS = 512, 8192
_POSITIONS = [0, *(4**power for power in range(4, 10))]


def context_of(name: str, trusted: bool) -> int:
    with HOST, reading(f"the model {name}"):
        return context_length(reader_of(name, {"trust_remote_code": trusted}).config()) or 2**62


def loaded(name: str, trusted: bool, dtype: torch.dtype | None, device: torch.device) -> tuple[WorkingModel, int]:
    """With its bytes as it is stored, whatever dtype it is loaded in."""
    gc.collect()
    dtype = dtype or compute_dtype(
        reader_of(name, {"trust_remote_code": trusted}).config().dtype or torch.float32, device
    )
    model = load_to_score(name, trusted, None, dtype=dtype)
    size = sum(file.stat().st_size for file in reader_of(name, {}).weight_files()) or size_of(name, model)
    _require_finite(name, *(weight for weight in model.parameters() if weight.is_floating_point()))
    return WorkingModel(model, without_targets(model), dtype).to(device), size


class Scorer:
    """All that a model's config or tokenizer can refuse comes before any is scored. One `take_` method gives it its
    windows, and which predictions in them are `scored`."""

    def __init__(self, dense: SourceModel, names: Sequence[str], seq_len: int | None, progress: Progress) -> None:
        self._dense, self._tokenizer, self._given, self._progress = dense.name, dense.tokenizer, seq_len, progress
        contexts = {name: context_of(name, dense.trust_remote_code) for name in (*names, dense.name)}
        self._longest, self._reader = min(contexts.values()), Reader.of(dense.skeleton, dense.tokenizer)
        self._seq_len, self._vocabulary = seq_len or min(_SEQ_LEN, self._longest), dense.tokenizer.get_vocab()
        for name, context in contexts.items():
            require(self._seq_len <= context, f"The context of {name} is {context} tokens; lower --seq_len to that.")
        for name in names:
            same = self._vocabulary.items() <= load_tokenizer(name, dense.trust_remote_code).get_vocab().items()
            require(same, f"{name} has another tokenizer than {dense.name}, so they cannot be compared; leave it out.")

    def take_text(self, text: str, windows: int) -> None:
        data = TextDataModule([], [text], self._seq_len, evaluation_windows=windows)
        (ids,) = data.read(self._reader, self._progress, False).sets.values()
        self._rows, self.scored, self._has_ends = list(ids), torch.ones_like(ids[:, 1:], dtype=torch.bool), False

    def take_chats(self, questions: Sequence[Question]) -> None:
        """Each window begins where its chat does, and only the answer counts."""
        longest = self._given or min(_OF_CHATS, self._longest)
        chats = [answered_ids(one, self._tokenizer, [self._tokenizer.eos_token_id]) for one in questions]
        chats = [(ids[:longest], start) for ids, start in chats if 0 < start < min(longest, len(ids))]
        require(chats, f"No answer of these chats begins within {longest} tokens; raise --seq_len.")
        if len(chats) < len(questions):
            self._progress.notice(
                f"{len(questions) - len(chats)} answers begin beyond {longest} tokens, and have no KL."
            )
        self._rows, self._has_ends = [torch.tensor(ids, device=HOST) for ids, _ in chats], True
        self.scored = pad_sequence([torch.arange(1, len(ids), device=HOST) >= start for ids, start in chats], True)

    def take_own_answers(self, writer: Writer, windows: int) -> None:
        written = writer.write(ANSWERS, windows, self._seq_len, SEED, self._progress)
        first = torch.tensor(opening(self._tokenizer), dtype=torch.long, device=HOST).expand(windows, -1)
        self._rows, self._has_ends = list(torch.cat([first, written.ids], 1)), True
        self.scored = torch.cat([first.bool(), written.scored], 1)[:, 1:]
        require(self.scored.any(), "The chat template leaves no room for an answer; raise --seq_len.")

    @torch.no_grad()
    def keep_dense(self, model: WorkingModel) -> None:
        self._reference = Reference({}, model.model.get_output_embeddings(), model.structure.logit_map)
        rows = self._progress.track(self._rows, f"Scoring {self._dense}")
        self._states = [moved(model.hidden(row[None].to(model.device))[0], HOST) for row in rows]
        _require_finite(self._dense, *self._states, self._reference.head.weight)
        ends = [*stop_ids(model.model, self._tokenizer), *(self._vocabulary.get(end, -1) for end in THINKING.values())]
        targets = pad_sequence([row[1:] for row in self._rows], True)
        self._at_ends = torch.isin(targets, targets.new_tensor(ends)) & self.scored & self._has_ends

    def score(self, name: str, model: WorkingModel) -> dict[str, Any]:
        rows = min(len(self._vocabulary), self._reference.head.out_features)
        has_all = model.model.get_output_embeddings().out_features >= rows
        require(has_all, f"{name} predicts fewer tokens than {self._dense}, so they cannot be compared; leave it out.")
        pairs = zip(self._progress.track(self._rows, f"Scoring {name}"), self._states, strict=True)
        found = (by_token(model, row, self._reference, hidden) for row, hidden in pairs)
        kl, agrees = (pad_sequence(list(some), True) for some in zip(*found, strict=True))
        _require_finite(name, kl)
        spans = zip(
            _POSITIONS, kl.tensor_split(_POSITIONS[1:], 1), self.scored.tensor_split(_POSITIONS[1:], 1), strict=True
        )
        return Divergence.of(kl, agrees, self.scored)._asdict() | {
            "kl_ends": float(kl[self._at_ends].mean()) if self._at_ends.any() else None,
            "kl_by_position": {start: float(some[scored].mean()) for start, some, scored in spans if scored.any()},
        }


def _require_finite(name: str, *tensors: Tensor) -> None:
    finite = all(is_finite(tensor.detach()) for tensor in tensors if tensor.numel() and tensor.dtype.itemsize > 1)
    require(finite, f"{name} holds or computes NaN or infinity, so it is damaged; leave it out.")
