"""The memory and disk that a run needs, from shapes alone."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from zssvd_pl.algorithm.correction import OneStep
from zssvd_pl.compression.generation import cached_tokens
from zssvd_pl.compression.method import Budget, Method
from zssvd_pl.model.statistics import statistic_key
from zssvd_pl.model.structure import Structure
from zssvd_pl.model.working import LOGITS_PER_CHUNK

_PROCESS = 500_000_000  # Python, the libraries and the tokenized text


@dataclass(frozen=True)
class Workload:
    """How a run is set up, as far as its needs depend on it."""

    seq_len: int
    windows: int
    generated_windows: int
    batch_size: int
    iterations: int
    device: torch.device
    dtype: torch.dtype
    precision: str
    devices: int
    sharded: bool


@dataclass(frozen=True)
class Resources:
    """The settings that change where things are kept, and never the result."""

    memory_limit: int | None
    activation_checkpointing: bool
    statistics_dir: Path | None


@dataclass(frozen=True)
class Needs:
    """All in bytes, and memory per device.

    Attributes:
        weights: The model on the device. On a CPU the dense weights are mapped from their files and do not count.
        scratch: The largest of a pass, one decomposition and generation. This cannot be moved elsewhere.
        state: Sums, gradients and optimizer state at their largest, if nothing limits them.
        statistics: The saved statistics.
        outputs: The checkpoints and the exported model.
    """

    weights: int
    scratch: int
    state: int
    statistics: int
    outputs: int

    def capacity(self, limit: int) -> int:
        """How much of the state a limit on the working memory leaves on the device."""
        return max(0, limit - self.scratch)

    def memory(self, limit: int | None) -> int:
        return _PROCESS + self.weights + self.scratch + self.state - self.spilled(limit)

    def spilled(self, limit: int | None) -> int:
        return 0 if limit is None else max(0, self.state - self.capacity(limit))


def estimate(
    model: Any, structure: Structure, method: Method, budget: Budget, work: Workload, resources: Resources
) -> Needs:
    saving = resources.statistics_dir is not None  # statistics then leave the memory once they are complete
    targets, width = structure.targets, work.dtype.itemsize
    head = model.get_output_embeddings()
    shapes = {statistic_key(s, t): s.shape(t.rows, t.columns) for t in targets for s in method.whitening.statistics}
    sums = 4 * sum(torch.Size(shape).numel() for shape in shapes.values())
    bases = 4 * sum(min(target.rows, target.columns) ** 2 for target in targets)
    gradients = 4 * sum(target.rows * target.columns for target in targets)
    teacher = correcting = 0
    if work.iterations and isinstance(method.correction, OneStep):
        correcting = gradients * (bool(method.correction.tokens) + 2 * method.correction.recompute)
    elif work.iterations:
        numbers = min(gradients // 4, budget.expected // (1 if method.storage.bits else budget.itemsize))
        correcting = 16 * numbers * (5 if method.storage.layout == "pivoted" else 4) // 4
        teacher = (work.windows + work.generated_windows) * work.seq_len * head.in_features * budget.itemsize
    correcting += budget.expected * bool(work.iterations)  # the best iteration so far
    state = max(gradients * bool(method.selection.tokens), sums, correcting) + (0 if saving else sums + bases + teacher)

    # A block keeps about 1.4 numbers for its backward pass for each that enters or leaves a target.
    per_token = 1.4 * sum(target.rows + target.columns * (target.reads == target.name) for target in targets)
    blocks = len(structure.blocks)
    backward = method.selection.tokens or work.iterations or any(s.needs_backward for s in method.whitening.statistics)
    if resources.activation_checkpointing or not backward:
        per_token = 2 * per_token / blocks + blocks * head.in_features * bool(backward)
    largest = max(target.rows * target.columns for target in targets)
    logits = 4 * 4 * max(LOGITS_PER_CHUNK, 128 * head.out_features)
    passing = int(per_token * work.seq_len * work.batch_size * width) + logits + 8 * largest
    decomposing = 24 * largest + 12 * max(max(target.rows, target.columns) ** 2 for target in targets)
    config = model.config.get_text_config()
    heads = getattr(config, "num_attention_heads", None) or 1
    key_width = (getattr(config, "num_key_value_heads", None) or heads) * (
        getattr(config, "head_dim", None) or head.in_features // heads
    )
    generating = (2 * key_width * blocks * width * cached_tokens(work.seq_len) + logits) * bool(work.generated_windows)

    sharing = work.devices if work.sharded else 1
    converted = budget.other * width // budget.itemsize
    if work.device.type == "cpu" and not work.sharded:
        weights = budget.expected + converted * (width != budget.itemsize)
    else:
        weights = converted + (budget.dense + budget.expected * work.sharded) // sharing
    outputs = (work.iterations + 3) * budget.expected + budget.other
    scratch = max(passing, decomposing, generating)
    return Needs(weights, scratch, state // sharing, (sums + bases + teacher) * saving, outputs)
