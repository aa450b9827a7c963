import copy
import csv
import json
import statistics

import pytest

import zssvd_pl
from tests import tiny


@pytest.fixture
def run(finished, tmp_path):
    def written(name, kl, seed=0, rule="ZeroSum", **changes):
        results = copy.deepcopy(tiny.results_of(finished)) | changes
        results["iterations"][results["exported_iteration"] or 0]["kl"]["other"] = kl
        results["settings"]["data"]["seed"], results["settings"]["model"]["selection"]["class_path"] = seed, rule
        (tmp_path / name).mkdir()
        (tmp_path / name / "results.json").write_text(json.dumps(results))
        return tmp_path / name

    return written


def test_seeds_share_a_row_and_names_stay_text(run, tmp_path, capsys):
    runs = [run(f"a{seed}", kl, seed) for seed, kl in enumerate([0.1, 0.2, 0.6])] + [run("b", 0.5, rule=r"=a_b\x|%")]
    for ending in ("csv", "csv", "tex", "md"):
        tiny.zssvd("table", *runs, f"--output={tmp_path}/table.{ending}")
    dense, ours, theirs = csv.DictReader((tmp_path / "table.csv").read_text().splitlines())
    assert (dense["selection"], ours["seeds"], theirs["selection"]) == ("dense", "3", r"'=a_b\x|%")
    assert float(ours["KL on other"]) == pytest.approx(0.3)
    assert float(ours["KL on other spread"]) == statistics.stdev([0.1, 0.2, 0.6])
    assert r"=a\_b\textbackslash{}x\textbar{}\% & 1 &" in (tmp_path / "table.tex").read_text()
    assert len({line.count("|") for line in capsys.readouterr().out.splitlines()}) == 1


def test_what_does_not_compare_is_refused(run, tmp_path):
    first = run("first", 0.1)
    other_text = {"fingerprints": tiny.results_of(first)["fingerprints"] | {"evaluation": "other"}}
    for second, words in (
        (run("text", 0.1, 1, **other_text), "different texts"),
        (run("copy", 0.1), "repeat a seed"),
        (run("unfinished", 0.1, 1, exported_iteration=None), "not finished"),
        (tmp_path, "no run"),
    ):
        with pytest.raises(zssvd_pl.ZSSVDError, match=words):
            zssvd_pl.table([first, second])
    (tmp_path / "paper.tex").write_text("Mine")
    with pytest.raises(zssvd_pl.ZSSVDError, match="no table of ours"):
        zssvd_pl.table([first], f"{tmp_path}/paper.tex")
