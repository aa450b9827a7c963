"""Calibration text that the dense model writes itself, so that it is also kept on topics that the given text lacks.

Distilling on a model's own samples is the idea of LLM-QAT (Liu et al., arXiv 2305.17888).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from zssvd_pl.data.mixing import interleaved
from zssvd_pl.model.passes.runner import BlockRunner
from zssvd_pl.model.passes.sampling import sample
from zssvd_pl.runtime.batches import deal
from zssvd_pl.runtime.devices import HOST

# Many short pieces cover more topics than a few long ones, and take fewer decode steps.
_PIECE_TOKENS = 128
# Fixed, because sampling amplifies rounding: the text must not depend on the batch size or the number of processes.
_PIECES_AT_ONCE = 64


def generated_at_once(seq_len: int) -> tuple[int, int]:
    """The sequences of one batch, and their length."""
    return _PIECES_AT_ONCE, min(_PIECE_TOKENS, seq_len)


@dataclass(frozen=True)
class Generation:
    """Which windows to write.

    Attributes:
        opening: The tokens that begin every window and prompt: the BOS, if the tokenizer adds one.
        vocabulary: First tokens are drawn from the ids below this.
    """

    windows: int
    seq_len: int
    opening: list[int]
    vocabulary: int
    seed: int

    def write(self, runner: BlockRunner, piece_bytes: int = 0) -> Tensor:
        """Windows of independent pieces, each sampled at temperature 1 after a random token. Collective.

        Blocks that do not all fit the device come to it for every token. Then as many batches go together as there is
        room for, at `piece_bytes` for each piece.
        """
        model, processes, budget = runner.model, runner.processes, runner.workspace.on_device
        body, opening = self.seq_len - len(self.opening), torch.tensor(self.opening, dtype=torch.long, device=HOST)
        length = min(_PIECE_TOKENS, body)
        count = math.ceil(self.windows * body / length)
        generator = torch.Generator(HOST).manual_seed(self.seed)
        firsts = torch.randint(self.vocabulary, (count, 1), generator=generator, device=HOST)
        prompts = torch.cat([opening.expand(count, -1), firsts], 1).split(_PIECES_AT_ONCE)
        draws = torch.rand(count, length - 1, generator=generator, dtype=torch.float32, device=HOST)
        local: dict[int, list[int]] = {}
        batch_bytes, draws_of = _PIECES_AT_ONCE * piece_bytes, draws.split(_PIECES_AT_ONCE)
        onloading = sum(map(runner.onload_bytes, model.structure.blocks)) + model.head_bytes
        more = 0 if model.resident or onloading <= budget.free else max(0, budget.free - model.head_bytes)
        together = min(len(prompts), 1 + more // max(1, batch_bytes))
        with budget.reserved((together - 1) * batch_bytes), runner.as_many_as_fit():
            for dealt in runner.progress.track(
                deal(range(len(prompts)), processes, together), "Generating text", "generation"
            ):
                if dealt or processes.sharded:  # without a batch, only to take part in the other processes' passes
                    chosen = dealt or [len(prompts) - 1]
                    starts, dealt_draws = (
                        torch.cat([of[n] for n in chosen]).to(processes.device) for of in (prompts, draws_of)
                    )
                    written = sample(model, starts, dealt_draws, _PIECES_AT_ONCE)[:, len(opening) :].split(
                        _PIECES_AT_ONCE
                    )
                    local |= {batch: ids.flatten().tolist() for batch, ids in zip(dealt, written, strict=False)}
        batches = processes.merge(local)
        ids = torch.tensor([token for batch in range(len(prompts)) for token in batches[batch]], device=HOST)
        return torch.cat([opening.expand(self.windows, -1), ids[: self.windows * body].view(-1, body)], 1)


def interleave(given: Tensor, generated: Tensor) -> tuple[Tensor, Tensor]:
    """Both kinds of window, each spread evenly and in its own order, and which of them were given."""
    order = interleaved([given, generated])
    return torch.cat([given, generated])[order], order < len(given)
