"""The commands that work on a model folder. Each function's signature is its command line."""

import gc
import json
from statistics import median
from typing import Any, Literal

import torch

from zssvd_pl.cli.options import require_positive
from zssvd_pl.compression.results import versions
from zssvd_pl.data.datamodule import Reader, TextDataModule
from zssvd_pl.errors import require
from zssvd_pl.evaluation import throughput
from zssvd_pl.evaluation.scores import Scores
from zssvd_pl.evaluation.zero_shot import Harness
from zssvd_pl.model.dense import context_length, stored_size
from zssvd_pl.model.folder import load_model, load_tokenizer
from zssvd_pl.model.structure import without_targets
from zssvd_pl.model.working import WorkingModel
from zssvd_pl.runtime.batches import share
from zssvd_pl.runtime.devices import HOST, compute_dtype, named_device
from zssvd_pl.runtime.progress import Progress
from zssvd_pl.runtime.ranks import Ranks

DType = Literal["auto", "bfloat16", "float16", "float32"]


def generate(
    model: str,
    prompt: str,
    max_new_tokens: int = 64,
    chat: bool = False,
    temperature: float = 0.0,
    device: str | None = None,
    trust_remote_code: bool = False,
    revision: str | None = None,
) -> None:
    """Continue a prompt.

    Args:
        model: A compressed or dense model.
        prompt: The text to continue.
        max_new_tokens: The most tokens to add.
        chat: Send the prompt as a user's message through the chat template.
        temperature: 0 always takes the likeliest token; more samples.
        device: Such as cpu or cuda:1. null is a GPU if there is one.
        trust_remote_code: Run the Python code of an architecture that transformers lacks.
        revision: The branch, tag or commit of --model on the hub.
    """
    require_positive(max_new_tokens=max_new_tokens)
    require(prompt, "--prompt is empty; give some text.")
    loaded = _on_host(model, trust_remote_code, revision).to(named_device(device))
    tokenizer = load_tokenizer(model, trust_remote_code, revision)
    if chat:
        require(tokenizer.chat_template, f"{model} has no chat template; leave out --chat.")
        turns = [{"role": "user", "content": prompt}]
        prompt = tokenizer.apply_chat_template(turns, add_generation_prompt=True, tokenize=False)
    ids = torch.tensor([tokenizer(prompt, add_special_tokens=not chat).input_ids], device=loaded.device)
    sampling = {"do_sample": True, "temperature": temperature} if temperature > 0 else {"do_sample": False}
    output = loaded.generate(ids, attention_mask=torch.ones_like(ids), max_new_tokens=max_new_tokens, **sampling)
    print(tokenizer.decode(output[0, ids.shape[1] * chat :], skip_special_tokens=True))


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
) -> None:
    """Print perplexity and zero-shot accuracy as JSON.

    Args:
        model: A compressed or dense model.
        dense: A dense model to score as well, for the relative drop in mean accuracy.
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
    """
    require_positive(limit=limit, batch_size=batch_size)
    ranks, progress = Ranks(named_device(device)), Progress()
    harness = Harness(tasks, task_dir) if tasks else None
    sources: list[Any] = list(evaluation or ([] if tasks else ["wikitext2"]))

    def score(name: str, revision: str | None) -> dict[str, Any]:
        loaded, tokenizer = (
            _on_host(name, trust_remote_code, revision),
            load_tokenizer(name, trust_remote_code, revision),
        )
        chosen = compute_dtype(loaded.dtype, ranks.device) if dtype == "auto" else getattr(torch, dtype)
        scores: dict[str, Any] = {"model": name, "bytes": stored_size(loaded), "perplexity": {}}
        loaded = loaded if chosen == loaded.dtype else _on_host(name, trust_remote_code, revision, dtype=chosen)
        if sources:
            reading = {"bos_per_window": bos_per_window, "split_special_tokens": split_special_tokens}
            data = TextDataModule([], sources, seq_len, evaluation_windows=evaluation_windows, **reading)  # type: ignore[arg-type]
            sets = data.read(Reader.of(loaded, tokenizer), progress, calibrating=False).sets
            working = WorkingModel(loaded, without_targets(loaded), chosen).to(ranks.device)
            for text, windows in sets.items():
                metrics = Scores(working, ranks, compared=False)
                for batch in progress.track(share(windows, ranks, batch_size), f"Evaluating on {text}"):
                    with torch.no_grad():
                        metrics.update(ids := batch.ids.to(ranks.device), working.hidden(ids))
                scores["perplexity"][text] = metrics.values()["perplexity"]
            del working, metrics
        return scores | (harness.accuracy(loaded.to(ranks.device), tokenizer, limit, batch_size) if harness else {})

    results = score(model, revision)
    if dense:
        results["dense"] = score(dense, None)
        if harness and results["dense"]["mean_accuracy"]:
            results["relative_drop"] = 1 - results["mean_accuracy"] / results["dense"]["mean_accuracy"]
    print(json.dumps(results | {"versions": versions(*["lm_eval"] * bool(harness))}, indent=1))


def benchmark(
    model: str,
    dense: str | None = None,
    batch_size: int = 1,
    prompt_tokens: int = 512,
    new_tokens: int = 32,
    repeats: int = 3,
    device: str | None = None,
    dtype: DType = "auto",
    trust_remote_code: bool = False,
    revision: str | None = None,
) -> None:
    """Print prefill and decode tokens per second and peak memory as JSON.

    Args:
        model: A compressed or dense model.
        dense: The dense model to compare with; both are on the device at once.
        batch_size: Sequences at once.
        prompt_tokens: Tokens of each prompt.
        new_tokens: Decode steps.
        repeats: Rounds, of which the median is reported.
        device: Such as cpu or cuda:1. null is a GPU if there is one.
        dtype: bfloat16, float16 or float32. auto is the model's.
        trust_remote_code: Run the Python code of an architecture that transformers lacks.
        revision: The branch, tag or commit of --model on the hub.
    """
    require_positive(batch_size=batch_size, prompt_tokens=prompt_tokens, new_tokens=new_tokens, repeats=repeats)
    where, models, peaks = named_device(device), {}, {}
    for role, name in {"model": model, **({"dense": dense} if dense else {})}.items():
        gc.collect()
        with throughput.peak_growth(where) as peak:
            models[role] = _on_host(name, trust_remote_code, revision if role == "model" else None, dtype=dtype).to(
                where
            )
            context = context_length(models[role].config) or prompt_tokens + new_tokens
            require(prompt_tokens + new_tokens <= context, f"The context is {context} tokens; lower --prompt_tokens.")
            list(throughput.timed_steps(models[role], batch_size, prompt_tokens, 2))
        peaks[role] = {"weight_bytes": stored_size(models[role]), "peak_bytes": peak[0]}
    rounds = throughput.compare_speed(models, batch_size, prompt_tokens, new_tokens, repeats)
    results = {
        role: {key: median(speeds[role][key] for speeds in rounds) for key in rounds[0][role]} | peaks[role]
        for role in models
    }
    if dense:
        results["ratio"] = {key: value / (results["dense"][key] or 1) for key, value in results["model"].items()}
    print(json.dumps(results, indent=1))


def _on_host(name: str, trust_remote_code: bool, revision: str | None, **options: Any) -> Any:
    with HOST:
        return load_model(name, trust_remote_code, revision=revision, **options)
