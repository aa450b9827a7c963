import pytest
import torch

from tests import two_ranks


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
def test_two_ranks_match_one(fit, fit_arguments, finished, device, tmp_path):
    two_ranks.compare_with_one(fit, fit_arguments, finished, tmp_path, device.options, device.tolerance)
