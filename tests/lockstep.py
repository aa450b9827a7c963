"""Comparing two quantized runs sharply, though a last digit can change a code, and with it all that comes after.

The first run records each matrix that it rounds, with its Hessians and its codes. The second must come to the same
matrices and Hessians, and round them as well: each within 25%, and all together within 3%.
It then goes on with the first run's codes.
"""

import collections
import contextlib
from pathlib import Path
from unittest import mock

import pytest
import torch

from zssvd_pl.compression.pipelines.encoder import Encoder


def _weighted(matrix, hessians):
    return hessians.input.multiply(hessians.output.multiply(matrix.T).T)


@contextlib.contextmanager
def in_lockstep(folder, leading, tolerance=1e-3):
    encode, turns, losses = Encoder._encode, collections.Counter(), collections.Counter()
    Path(folder).mkdir(exist_ok=True)

    def watched(encoder, key):
        jobs, weights = dict(encoder._waiting[key]), encoder._weights
        encode(encoder, key)
        for target, (layout, matrices, hessians) in jobs.items():
            turns[target.name] += 1
            file = Path(folder, f"{target.name}-{turns[target.name]}.pt")
            matrix = matrices[0] if len(matrices) == 1 else matrices[1] @ matrices[0]
            loss = float(_weighted(weights.current(target) - matrix, hessians).square().sum())
            problem = matrix.cpu(), torch.linalg.svdvals(_weighted(matrix, hessians).cpu())
            if leading:
                torch.save(
                    (problem, loss, {name: tensor.cpu() for name, tensor in weights.tensors(target).items()}), file
                )
                continue
            right, their_loss, tensors = torch.load(file, weights_only=True)
            assert all((a - b).norm() <= tolerance * b.norm() for a, b in zip(problem, right, strict=True)), target.name
            assert loss <= 1.25 * their_loss + 1e-12, target.name
            losses.update(ours=loss, theirs=their_loss)
            weights.put(target, layout.scheme, {name: tensor.to(matrix.device) for name, tensor in tensors.items()})

    with mock.patch.object(Encoder, "_encode", watched):
        yield
    assert turns or not any(Path(folder).iterdir())
    assert losses["ours"] == pytest.approx(losses["theirs"], rel=0.03)
