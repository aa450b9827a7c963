"""Whether a selection has done better than the same share for every matrix."""

from collections.abc import Callable

from zssvd_pl.algorithm.selection import Selection, Uniform
from zssvd_pl.compression.run import Run
from zssvd_pl.data.datamodule import HELD_OUT

_MARGIN = 1.02  # of the perplexity; less may be the choice of windows


def try_uniform_ranks(run: Run, compress_by: Callable[[Selection], object]) -> dict[str, float]:
    """Their held-out scores, if the run's selection may lose to them and they are quick to try. Collective."""
    if not run.plan.method.selection.may_lose or run.plan.pipeline.cumulative:
        return {}
    compress_by(Uniform())
    return {metric: values[HELD_OUT] for metric, values in run.validation.take("", HELD_OUT).items()}


def uniform_notice(run: Run) -> str:
    """Once iteration 0 has its scores."""
    ours, theirs = run.results.iterations[0]["perplexity"][HELD_OUT], run.results.uniform.get("perplexity")
    if theirs is None or ours <= _MARGIN * theirs:
        return ""
    return (
        f"These ranks are worse than uniform ones: the held-out perplexity is {ours:.4g} against {theirs:.4g}. "
        "Use --config best, or --model.selection Uniform."
    )
