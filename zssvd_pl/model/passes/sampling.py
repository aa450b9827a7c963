"""Greedy text from a working model."""

from collections.abc import Sequence

import torch

from zssvd_pl.model.passes.decode import decode_step
from zssvd_pl.model.passes.working import WorkingModel


@torch.no_grad()
def greedy(model: WorkingModel, prompts: Sequence[list[int]], count: int) -> list[list[int]]:
    """The likeliest tokens after each prompt. A long one is still read while a short one is being answered, as not
    every architecture can mask padding."""
    start, end = min(map(len, prompts)), max(map(len, prompts)) + count
    given = torch.tensor([prompt + [-1] * (end - len(prompt)) for prompt in prompts], device=model.device)
    ids, output = given[:, :start], None
    with model.head_given(lambda hidden: hidden[:, -1:]):
        for wanted in given[:, start:].T:
            with model.precision():
                output = decode_step(model.model, ids, output)
            ids = torch.cat([ids, torch.where(wanted < 0, output.logits[:, -1].argmax(-1), wanted)[:, None]], 1)
    return [row[len(prompt) :][:count] for row, prompt in zip(ids.tolist(), prompts, strict=True)]
