"""Greedy text from a working model."""

from collections.abc import Sequence

import torch

from zssvd_pl.model.passes.decode import decode_step
from zssvd_pl.model.passes.working import WorkingModel


@torch.no_grad()
def greedy(model: WorkingModel, prompts: Sequence[list[int]], count: int, stops: Sequence[int] = ()) -> list[list[int]]:
    """The likeliest tokens after each prompt. A long one is still read while a short one is being answered, as not
    every architecture can mask padding. It ends early once each has come to one of the `stops`."""
    start, end = min(map(len, prompts)), max(map(len, prompts)) + count
    given = torch.tensor([prompt + [-1] * (end - len(prompt)) for prompt in prompts], device=model.device)
    ids, output, ends = given[:, :start], None, torch.tensor(list(stops), dtype=torch.long, device=model.device)
    with model.head_given(lambda hidden: hidden[:, -1:]):
        for wanted in given[:, start:].T:
            with model.precision():
                output = decode_step(model.model, ids, output)
            ids = torch.cat([ids, torch.where(wanted < 0, output.logits[:, -1].argmax(-1), wanted)[:, None]], 1)
            if stops and ((ids[..., None] == ends).any(-1) & (given[:, : ids.shape[1]] < 0)).any(1).all():
                break
    return [row[len(prompt) :][:count] for row, prompt in zip(ids.tolist(), prompts, strict=True)]
