"""`zssvd benchmark`. The function's signature is its command line."""

import gc
import json
from statistics import median

from zssvd_pl.cli.parser import DType
from zssvd_pl.errors import require, require_positive
from zssvd_pl.evaluation import throughput
from zssvd_pl.model.folder import is_unpacked, load_on_host
from zssvd_pl.model.source.dense import context_length
from zssvd_pl.runtime.devices import named_device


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
    widen: bool = False,
    exact: bool = False,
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
        widen: Only where our kernels are missing: hold codes in 4 or 8 bits, which is then faster, and larger.
        exact: Never round a layer's inputs for speed. Decoding on a CPU is then several times slower.
    """
    require_positive(batch_size=batch_size, prompt_tokens=prompt_tokens, new_tokens=new_tokens, repeats=repeats)
    require(
        not is_unpacked(model, trust_remote_code, revision),
        f"Here {model} would be unpacked, and timed as a dense model. Serve it with vLLM or llama.cpp, and give the "
        "server's URL to `zssvd compare`.",
    )
    where, models, peaks = named_device(device), {}, {}
    for role, name in {"model": model, **({"dense": dense} if dense else {})}.items():
        gc.collect()
        with throughput.peak_growth(where) as peak:
            its_revision = revision if role == "model" else None
            models[role] = load_on_host(
                name, trust_remote_code, its_revision, dtype=dtype, widen=widen, exact=exact
            ).to(where)
            context = context_length(models[role].config) or prompt_tokens + new_tokens
            require(prompt_tokens + new_tokens <= context, f"The context is {context} tokens; lower --prompt_tokens.")
            list(throughput.timed_steps(models[role], batch_size, prompt_tokens, 2))
        peaks[role] = {"weight_bytes": throughput.held_size(models[role]), "peak_bytes": peak[0]}
    rounds = throughput.compare_speed(models, batch_size, prompt_tokens, new_tokens, repeats)
    results = {
        role: {key: median(speeds[role][key] for speeds in rounds) for key in rounds[0][role]} | peaks[role]
        for role in models
    }
    if dense:
        results["ratio"] = {key: value / (results["dense"][key] or 1) for key, value in results["model"].items()}
    print(json.dumps(results, indent=1))
