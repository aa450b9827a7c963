"""The bound on a token's time, against brute force and on a whole run."""

import itertools
import json

import pytest
import torch

from tests.export import ggufs, templated
from zssvd_pl import RankAndBits
from zssvd_pl.algorithm.quantizers.ggml_speed import relative_time
from zssvd_pl.algorithm.selection import Spectrum
from zssvd_pl.algorithm.storage import Candidates
from zssvd_pl.compression.allocation.speed import within_time


@pytest.mark.parametrize("seed", range(10))
def test_it_keeps_to_the_time_and_no_choice_is_both_faster_and_better(seed):
    generator = torch.Generator().manual_seed(seed)
    costs, times = torch.rand(2, 5, 3, generator=generator).double()
    times /= times.amin(1).sum() * 1.3
    offers = [Candidates([None] * 3, [1, 1, 1], 1.0)] * 4 + [Candidates([None] * 3, [1, 1, 9], 1.0)]
    spectra = [Spectrum([], [], own) for own in costs.tolist()]
    selected, time = within_time(lambda priced: RankAndBits().select(priced, offers, 5), spectra, times.tolist())
    every = torch.tensor([levels for levels in itertools.product(range(3), repeat=5) if levels[-1] < 2])
    paid, taken = (table[range(5), every].sum(1) for table in (costs, times))
    assert time == pytest.approx(float(times[range(5), selected.levels].sum())) and time <= max(1, taken.min() + 1e-9)
    assert costs[range(5), selected.levels].sum() <= paid[taken <= time + 1e-9].min() + 1e-9


@pytest.mark.slow
def test_a_run_gives_up_slow_types_for_it(tmp_path):
    model = ggufs.make_model("mistral", intermediate_size=256, num_hidden_layers=1)
    model.save_pretrained(tmp_path / "source"), ggufs.make_tokenizer().save_pretrained(tmp_path / "source")
    options = ["--model.bits_per_weight=3.1", "--model.storage.quantizers=Q2_K,IQ3_XXS,Q3_K", "--trainer.max_epochs=0"]
    times = {}
    for bound in ("null", 1.3):
        more = [f"--model.storage.slowdown={bound}", "--model.storage.annealing=0", "--model.include=[mlp]"]
        run = templated.fit(tmp_path / "source", tmp_path / str(bound), *options, *more)
        schemes = json.loads((run / "model/config.json").read_text())["zssvd"]["layers"].values()
        times[bound] = sum(relative_time(scheme["type"], 3.1) for scheme in schemes) / len(schemes)
    assert times[1.3] <= 1.3 < times["null"]
