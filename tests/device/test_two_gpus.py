import contextlib

import pytest
import torch

from tests import two_ranks


@pytest.fixture(scope="module")
def pair(device):
    with contextlib.ExitStack() as stack:
        yield two_ranks.Pair(stack, device.options, device.tolerance)


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
@pytest.mark.parametrize("strategy", ["ddp", "fsdp"])
@pytest.mark.parametrize("name", two_ranks.CASES)
def test_two_ranks_match_one(name, strategy, pair, fit, fit_arguments, tmp_path):
    pair.compare_with_one(name, strategy, fit, fit_arguments, tmp_path)
