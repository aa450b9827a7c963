"""`zssvd evaluate`. The function's signature is its command line."""

import gc
import json
from typing import Any

import torch

from zssvd_pl.cli.parser import DType
from zssvd_pl.compression.state.results import versions
from zssvd_pl.data.datamodule import Reader, TextDataModule
from zssvd_pl.errors import require_positive
from zssvd_pl.evaluation.reference import Reference, score_sets
from zssvd_pl.evaluation.zero_shot import Harness
from zssvd_pl.model.folder import load_to_score, load_tokenizer, size_of
from zssvd_pl.model.passes.working import WorkingModel
from zssvd_pl.model.structure.targets import without_targets
from zssvd_pl.runtime.devices import compute_dtype, named_device
from zssvd_pl.runtime.progress import Progress


def evaluate(
    model: str,
    dense: str | None = None,
    evaluation: list[str] | None = None,
    seq_len: int = 2048,
    evaluation_windows: int | None = None,
    bos_per_window: bool = True,
    tasks: list[str] | None = None,
    task_dir: str | None = None,
    limit: int | None = None,
    batch_size: int = 1,
    device: str | None = None,
    dtype: DType = "auto",
    trust_remote_code: bool = False,
    revision: str | None = None,
    split_special_tokens: bool | None = None,
    chat: bool = False,
    num_fewshot: int = 0,
) -> None:
    """Print perplexity, KL from the dense model, agreement with it and accuracy on tasks as JSON.

    Args:
        model: A compressed or dense model.
        dense: The dense model, for KL, top-1 agreement and the relative drop in accuracy. It is scored first, alone.
        evaluation: Text sources, as for fit. null is wikitext2, unless tasks are given.
        seq_len: Tokens in a window.
        evaluation_windows: How many evenly spaced windows of each source are scored; null is all.
        bos_per_window: If the tokenizer adds a BOS token, put one before every window, not only before the first.
        tasks: Tasks of lm-evaluation-harness; [paper] is the paper's seven.
        task_dir: A folder of further task files.
        limit: Score only so many items of each task.
        batch_size: Windows or items in one pass.
        device: Such as cpu or cuda:1. null is a GPU if there is one.
        dtype: bfloat16, float16 or float32. auto is the model's, or float32 on a CPU that would emulate it.
        trust_remote_code: Run the Python code of an architecture that transformers lacks.
        revision: The branch, tag or commit of --model on the hub.
        split_special_tokens: Read <unk> and the like as ordinary text. null does so in the presets only.
        chat: Put the tasks through the chat template, with each example as a turn.
        num_fewshot: How many solved examples come before each item of a task.
    """
    require_positive(limit=limit, batch_size=batch_size)
    where, progress = named_device(device), Progress()
    harness = Harness(tasks, task_dir, chat, num_fewshot) if tasks else None
    sources: list[Any] = list(evaluation or ([] if tasks else ["wikitext2"]))

    reading = {"bos_per_window": bos_per_window, "split_special_tokens": split_special_tokens}
    references: list[Reference] = []

    def score(name: str, revision: str | None, is_dense: bool) -> dict[str, Any]:
        loaded = load_to_score(name, trust_remote_code, revision)
        tokenizer = load_tokenizer(name, trust_remote_code, revision)
        chosen = compute_dtype(loaded.dtype, where) if dtype == "auto" else getattr(torch, dtype)
        scores: dict[str, Any] = {"model": name, "bytes": size_of(name, loaded, revision), "perplexity": {}}
        loaded = loaded if chosen == loaded.dtype else load_to_score(name, trust_remote_code, revision, dtype=chosen)
        if sources:
            data = TextDataModule([], sources, seq_len, evaluation_windows=evaluation_windows, **reading)  # type: ignore[arg-type]
            sets = data.read(Reader.of(loaded, tokenizer), progress, calibrating=False).sets
            working = WorkingModel(loaded, without_targets(loaded), chosen).to(where)
            if is_dense:
                references.append(Reference(sets, working.model.get_output_embeddings(), working.structure.logit_map))
            elif references and not references[0].fits(working, sets):
                progress.notice(f"There is no KL, as {model} and {dense} differ in their tokenizers or vocabularies.")
                references.clear()
            scores |= score_sets(working, sets, batch_size, next(iter(references), None), keep=is_dense)
            del working
        return scores | (harness.accuracy(loaded.to(where), tokenizer, limit, batch_size) if harness else {})

    load_tokenizer(model, trust_remote_code, revision)  # a wrong name must not wait for the dense model's scores
    theirs = score(dense, None, is_dense=True) if dense else {}
    gc.collect()
    results = score(model, revision, is_dense=False) | ({"dense": theirs} if dense else {})
    if theirs.get("mean_accuracy"):
        results["relative_drop"] = 1 - results["mean_accuracy"] / theirs["mean_accuracy"]
    print(json.dumps(results | {"versions": versions("lm_eval") if harness else versions()}, indent=1))
