"""`zssvd compare`. The function's signature is its command line."""

import gc
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from zssvd_pl.cli.options import load_to_score, require_positive
from zssvd_pl.data.datamodule import Reader, TextDataModule
from zssvd_pl.data.windows import opening
from zssvd_pl.errors import require
from zssvd_pl.evaluation.divergence import Divergence, by_token
from zssvd_pl.evaluation.reference import Reference
from zssvd_pl.model.folder import load_tokenizer, size_of
from zssvd_pl.model.passes.working import WorkingModel
from zssvd_pl.model.source.dense import SourceModel, context_length, reader_of
from zssvd_pl.model.structure.targets import find_structure, without_targets
from zssvd_pl.report.card import shown_name
from zssvd_pl.report.figures import aligned_table, comparison_table
from zssvd_pl.report.pages import comparison_page
from zssvd_pl.runtime.devices import HOST, compute_dtype, moved, named_device
from zssvd_pl.runtime.files import write_text
from zssvd_pl.runtime.progress import Progress
from zssvd_pl.writing.own_text import ANSWERS
from zssvd_pl.writing.placing import writer_for

_SEED = 2**20  # apart from any calibration's


def compare(
    dense: str,
    models: list[str],
    /,
    text: str | None = None,
    windows: int = 32,
    seq_len: int | None = None,
    output: str = "compare.html",
    device: str | None = None,
    trust_remote_code: bool = False,
) -> None:
    """Score folders and GGUF files, ours or not, against the dense model. One model is held at a time.

    Args:
        text: A source, as for fit. null is the dense model's own answers to questions that it makes up.
        windows: How many are scored; of a text, evenly spaced ones.
        seq_len: Tokens in a window. null is 512, or the model's context.
        output: The page with the table and the plot.
        device: Such as cpu or cuda:1. null is a GPU if there is one.
        trust_remote_code: Run the Python code of an architecture that transformers lacks.
    """
    require_positive(windows=windows, seq_len=seq_len)
    page, where, progress = Path(output), named_device(device), Progress()
    require(not page.exists() or _is_ours(page), f"{output} exists and is no comparison; choose a new --output.")
    for name in models:  # a wrong name must not wait for the dense model
        reader_of(name, {})
    source = SourceModel(dense, trust_remote_code)
    seq_len = seq_len or min(512, context_length(source.config) or 512)
    if text is None:
        ids, scored = _own_answers(source, windows, seq_len, where, progress)
    else:
        data = TextDataModule([], [text], seq_len, evaluation_windows=windows)
        (ids,) = data.read(Reader.of(source.skeleton, source.tokenizer), progress, calibrating=False).sets.values()
        scored = torch.ones_like(ids[:, 1:], dtype=torch.bool)
    spelling, dtype = _spelling(source.tokenizer, ids), compute_dtype(source.skeleton.dtype, where)
    del source

    def loaded(name: str) -> tuple[WorkingModel, int]:
        gc.collect()
        same = _spelling(load_tokenizer(name, trust_remote_code), ids) == spelling
        require(same, f"{name} has another tokenizer than {dense}, so they cannot be compared; leave it out.")
        model = load_to_score(name, trust_remote_code, None, dtype=dtype)
        return WorkingModel(model, without_targets(model), dtype).to(where), _bytes_of(name, model)

    model, dense_bytes = loaded(dense)
    reference = Reference({}, model.model.get_output_embeddings(), model.structure.logit_map)
    with torch.no_grad():
        states = [moved(model.hidden(row[None].to(where))[0], HOST) for row in progress.track(ids, f"Scoring {dense}")]
    rows = []
    for name in models:
        del model
        model, size = loaded(name)
        pairs = zip(progress.track(ids, f"Scoring {name}"), states, strict=True)
        kl, agrees = zip(*(by_token(model, row, reference, hidden) for row, hidden in pairs), strict=True)
        rows.append(
            {"model": name, "bytes": size, **Divergence.of(torch.stack(kl), torch.stack(agrees), scored)._asdict()}
        )
    print(aligned_table(*comparison_table(rows)))
    about = f"{int(scored.sum()):,} tokens of {'its own answers' if text is None else 'the given text'}"
    public = [row | {"model": shown_name(str(row["model"]))} for row in rows]
    write_text(page, comparison_page(shown_name(dense), dense_bytes, about, public))
    print(f"\nKL from {dense} in nats per token, on {about}. Plot: {page}")


def _own_answers(
    source: SourceModel, windows: int, seq_len: int, device: torch.device, progress: Progress
) -> tuple[Tensor, Tensor]:
    """Token ids, and which predictions are scored."""
    writer = writer_for(source, find_structure(source.model), device, None, progress.say)
    progress.say("Writing the dense model's answers ...")
    written = writer.write(ANSWERS, windows, seq_len, _SEED, lambda done: None)
    first = torch.tensor(opening(source.tokenizer), dtype=torch.long, device=HOST).expand(windows, -1)
    scored = torch.cat([first.bool(), written.scored], 1)[:, 1:]
    require(scored.any(), "The chat template leaves no room for an answer; raise --seq_len.")
    return torch.cat([first, written.ids], 1), scored


def _spelling(tokenizer: Any, ids: Tensor) -> list[str]:
    return list(tokenizer.convert_ids_to_tokens(ids.unique().tolist()))


def _bytes_of(name: str, model: Any) -> int:
    """As it is stored, whatever dtype it was loaded in."""
    return sum(file.stat().st_size for file in reader_of(name, {}).weight_files()) or size_of(name, model)


def _is_ours(page: Path) -> bool:
    return page.is_file() and b"<title>Distance from" in page.read_bytes()[:400]
