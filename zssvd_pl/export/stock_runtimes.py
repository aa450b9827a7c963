"""What each runtime would make of a stock model, by its settings."""

from collections.abc import Iterator
from typing import Any

from zssvd_pl.errors import Loss, ZSSVDError
from zssvd_pl.export import honouring
from zssvd_pl.export.gguf.honoured import losses_in_llama_cpp
from zssvd_pl.export.mlx.families import mlx_family
from zssvd_pl.portable.families_zssvd import family_of


def losses_in_vllm(model: Any) -> Iterator[Loss]:
    """It reads the same config, and runs a family that it has no code for by transformers'."""
    ignored = family_of(model.config.get_text_config().model_type).vllm_ignores.split()
    return honouring.passed_over(model, "vLLM", lambda name: name not in ignored)


def doubts_of_runtimes(model: Any) -> dict[str, str]:
    """For each, why it may not run the model rightly; empty if nothing speaks against it."""
    found, losses = {}, {"vLLM": losses_in_vllm, "llama.cpp": losses_in_llama_cpp, "mlx-lm": _losses_in_mlx}
    for runtime, losses_of in losses.items():
        try:
            found[runtime] = str(next(losses_of(model), ""))
        except ZSSVDError as error:
            found[runtime] = str(error).partition(". ")[0].partition(", only for")[0] + "."
    return found


def _losses_in_mlx(model: Any) -> Iterator[Loss]:
    return mlx_family(model.config).losses(model)
