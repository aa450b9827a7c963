"""The check of an export in its own runtime, where that is installed: a few logits, against the scored model's."""

from collections.abc import Callable
from importlib import metadata
from itertools import islice
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import psutil
import torch
from packaging.requirements import Requirement
from torch import Tensor

from zssvd_pl.compression.run import Run
from zssvd_pl.errors import ZSSVDError, first_line, require
from zssvd_pl.model.source.dense import context_length
from zssvd_pl.runtime.devices import HOST

WORD = "unchecked"

_TEXT = "The river rose all night, and by morning 14 of the town's 20 bridges were shut. Asked why, the mayor said: "
_TEXT += '"We had warned of this since May." Two of them opened again on Friday, after engineers had looked at them.'
_TOKENS = 40
_TOLERANCE, _WITH_ROUNDED_INPUTS = 0.1, 0.4  # 16-bit arithmetic alone is off by a few percent


class Probe(NamedTuple):
    """Some token `ids`, and the scored model's `logits` for them."""

    ids: Tensor
    logits: Tensor
    tolerance: float

    def require_alike(self, runtime: str, logits_in: Callable[[Path, Tensor], Tensor], folder: Path) -> None:
        """By the median over the tokens, as a near tie in a router can move single ones far."""
        fix = (
            "so it is not written. The checkpoints are intact; please report this with the model's name. "
            f"`zssvd export --accept {WORD}` writes it anyway."
        )
        try:
            # Only one process writes, and compressed-tensors would wait for the others.
            with HOST, torch.no_grad(), mock.patch("torch.distributed.is_initialized", lambda: False):
                found = logits_in(folder, self.ids).float()
        except ImportError:  # such as mlx-lm without a backend
            return
        except Exception as error:  # the runtime's own
            raise ZSSVDError(f"{runtime} fails on the export ({first_line(error)}), {fix}") from error
        theirs, ours = (logits - logits.mean(-1, keepdim=True) for logits in (found, self.logits))
        off = float(((theirs - ours).norm(dim=-1) / ours.norm(dim=-1).clamp_min(1e-30)).median())
        require(off <= self.tolerance, f"In {runtime} the logits are {off:.0%} off the model that was scored, {fix}")


@torch.no_grad()
def probe_for(run: Run, package: str) -> Probe | None:
    """None if the runtime's `package` is missing, or the RAM cannot hold the model once more. Collective."""
    budget, model, processes = run.plan.budget, run.weights.model, run.weights.processes
    has_room = 2 * (budget.dense + budget.other) < psutil.virtual_memory().available
    if not processes.gather(_is_installed(Requirement(package)) and has_room)[0]:
        run.progress.say(f"The export is not tried in its runtime, which needs {package} and RAM for the dense model.")
        return None
    count = min(_TOKENS, context_length(run.source.config) or _TOKENS)
    ids = torch.tensor([run.source.tokenizer(_TEXT).input_ids[:count]], device=HOST)
    with run.on_the_device(), model.precision():
        logits = model.model(input_ids=ids.to(model.device), use_cache=False).logits.float().cpu()
    rounds_inputs = any(getattr(scheme, "rounds_inputs", False) for scheme in run.weights.schemes.values())
    return Probe(ids, logits, _WITH_ROUNDED_INPUTS if rounds_inputs or run.results.cache_scales else _TOLERANCE)


def _is_installed(package: Requirement) -> bool:
    return any(found.version in package.specifier for found in islice(metadata.distributions(name=package.name), 1))
