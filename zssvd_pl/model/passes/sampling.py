"""Text from a working model: sampled, or greedy."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from zssvd_pl.model.passes.decode import decode_step
from zssvd_pl.model.passes.head import drawn
from zssvd_pl.model.passes.working import WorkingModel


def sample(model: WorkingModel, ids: Tensor, draws: Tensor, batch: int) -> Tensor:
    """Extend `ids` by a token for each column of `draws`, which are uniform in [0, 1) and decide the samples.

    The choice takes `batch` sequences at a time, as it needs several copies of their logits.
    """

    def draw(step: int, logits: Tensor) -> Tensor:
        pieces = zip(logits.split(batch), draws[:, step, None].split(batch), strict=True)
        return torch.cat([drawn(some.float().softmax(-1).cumsum_(-1), uniform)[:, 0] for some, uniform in pieces])

    return _extended(model, ids, draws.shape[1], draw)


def greedy(model: WorkingModel, prompts: Sequence[list[int]], count: int) -> list[list[int]]:
    """The likeliest tokens after each prompt. A long one is still read while a short one is being answered, as not
    every architecture can mask padding."""
    start, end = min(map(len, prompts)), max(map(len, prompts)) + count
    given = torch.tensor([prompt + [-1] * (end - len(prompt)) for prompt in prompts], device=model.device)

    def pick(step: int, logits: Tensor) -> Tensor:
        return torch.where(given[:, start + step] < 0, logits.argmax(-1), given[:, start + step])

    rows = _extended(model, given[:, :start], end - start, pick).tolist()
    return [row[len(prompt) :][:count] for row, prompt in zip(rows, prompts, strict=True)]


@torch.no_grad()
def _extended(model: WorkingModel, ids: Tensor, steps: int, pick: Callable[[int, Tensor], Tensor]) -> Tensor:
    output = None
    with model.head_given(lambda hidden: hidden[:, -1:]):
        for step in range(steps):
            with model.precision():
                output = decode_step(model.model, ids, output)
            ids = torch.cat([ids, pick(step, output.logits[:, -1])[:, None]], 1)
    return ids
