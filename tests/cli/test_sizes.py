"""How small a model can get: `zssvd sweep` and `--model.max_kl`."""

import json
import shlex

import pytest

import zssvd_pl
from tests import tiny
from tests.export import stock
from zssvd_pl.compression.allocation import scoring
from zssvd_pl.compression.calibration.calibration import Calibration
from zssvd_pl.compression.validation import Validation

SEARCH = ["--model.retention=null", "--trainer.max_epochs=0", "--data.calibration_windows=8"]


@pytest.fixture
def sweep(fit_arguments, tmp_path, capsys):
    def run(*more):
        arguments = [one for one in fit_arguments(tmp_path / "sweep")[1:] if "max_epochs" not in one]
        tiny.zssvd("sweep", *arguments, "--data.calibration_windows=8", *more)
        return json.loads((tmp_path / "sweep/sweep.json").read_text()), capsys.readouterr().out

    return run


@pytest.mark.slow
def test_a_sweep_calibrates_once_and_its_commands_make_its_points(sweep, trained, tmp_path, monkeypatch, refused):
    kept, keep = [], Calibration._keep
    monkeypatch.setattr(Calibration, "_keep", lambda self, key, total: kept.append(key) or keep(self, key, total))
    record, printed = sweep("--config=best", "--sizes=[0.7, 0.4, 90kB]", "--model.save_statistics=false")
    assert len(kept) == len(set(kept)) > 0
    assert [point["size"] for point in record["points"]] == ["0.4", "90kB", "0.7"]
    assert {path.name for path in (tmp_path / "sweep").iterdir()} == {"sizes", "sweep.json", "sweep.html"}
    assert printed.count("uncorrected") == 3 * 3  # sizes, and texts
    assert "uncorrected" in (tmp_path / "sweep/sweep.html").read_text()
    for point in record["points"][:2]:
        assert point["command"] in printed and f"{point['top1']['other']:.1%}" in printed
        tiny.zssvd(*shlex.split(point["command"])[1:])
        model = zssvd_pl.load(tmp_path / f"sweep/fit-{point['size']}/model")
        own = [point[metric]["other"] for metric in ("kl", "top1", "perplexity")]
        assert own == pytest.approx([*tiny.plain_kl_and_top1(model, trained), tiny.plain_perplexity(model)], rel=1e-3)
    assert "earlier sweep" in refused(sweep)


def test_a_sweep_of_bits_with_correction(sweep):
    record, printed = sweep(
        "--config=mixed", "--sizes=[2.5]", "--trainer.max_epochs=1", "--model.correction.skip_below=0"
    )
    (point,) = record["points"]
    assert 2.4 < point["bits_per_weight"] <= 2.5 and point["iteration"] == 1 and "uncorrected" not in printed


@pytest.mark.parametrize(
    ("sizes", "words"),
    [("[0.5, 1kB]", "cannot be reached"), ("[0.5, 2]", "at most 1"), ("[]", "a list"), ("[x]", "x")],
)
def test_bad_sizes_fail_before_any_work(sweep, refused, tmp_path, sizes, words):
    assert words in refused(sweep, f"--sizes={sizes}")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("recipe", ["best", "mixed"])
def test_max_kl_finds_the_edge(fit, recipe):
    common = [f"--config={recipe}", *SEARCH]
    results = tiny.results_of(fit(*common, "--model.max_kl=0.2"))
    size = results["sizes"]["model_bytes"]
    assert results["iterations"][0]["kl"]["held_back"] <= 0.2
    assert [size, results["iterations"][0]["kl"]["held_back"]] in results["search"]["tried"]
    same, smaller = (
        tiny.results_of(fit(*common, f"--model.target_bytes={int(size * k)}", name=str(k))) for k in (1, 0.95)
    )
    assert same["iterations"][0]["kl"] == pytest.approx(results["iterations"][0]["kl"], rel=0.05)
    assert smaller["iterations"][0]["kl"]["held_back"] > 0.2


def test_a_correction_that_breaks_the_bound_is_not_exported(fit, monkeypatch):
    fit(*SEARCH, "--model.max_kl=0.2", "--config=ablations/recompute", "--trainer.max_epochs=0")
    end = Validation.end
    monkeypatch.setattr(Validation, "end", lambda self: end(self)["kl"].update(held_back=0.3) or self.latest)
    more = ["--ckpt_path=last", "--model.export=last", "--trainer.max_epochs=1"]
    run = fit(*SEARCH, "--model.max_kl=0.2", "--config=ablations/recompute", *more)
    assert tiny.results_of(run)["exported_iteration"] == 0
    resumed = sum(tensor.nbytes for tensor in tiny.checkpoint_tensors(run).values())
    assert 0 < resumed <= tiny.results_of(run)["search"]["allowed"]


def test_a_bound_that_no_size_meets(fit, refused, tmp_path):
    assert "No size meets --model.max_kl 1e-09" in refused(fit, *SEARCH, "--model.max_kl=1e-9")
    assert not (tmp_path / "run/model").exists()
    assert "not both" in refused(fit, "--model.max_kl=0.1")
    assert "above 0" in refused(fit, *SEARCH, "--model.max_kl=0")


def test_a_sweep_has_the_dense_model_answer_once(fit_arguments, tmp_path, monkeypatch):
    from zssvd_pl.callbacks import answers

    roles, answer = [], answers._answer
    monkeypatch.setattr(answers, "_answer", lambda run, role: roles.append(role) or answer(run, role))
    tiny.zssvd("sweep", *fit_arguments(tmp_path, "--prompts=[The]", "--trainer.max_epochs=0")[1:], "--sizes=[0.5, 0.7]")
    assert roles == ["dense", "model", "model"]
    assert tiny.results_of(tmp_path / "sizes/0.7")["answers"][0].keys() == {"prompt", "dense", "model"}


@pytest.mark.slow
@pytest.mark.parametrize("recipe", ["vllm", "gguf"])
def test_the_default_sizes_are_ones_that_the_recipe_reaches(sweep, recipe, tmp_path):
    source = stock.source("llama", tmp_path, wide=True)
    record, _ = sweep(f"--config={recipe}", source, "--data.generated_share=0", "--model.include=[layers.0*]")
    bits = [point["bits_per_weight"] for point in record["points"]]
    assert len(set(bits)) == 5 and 4 < min(bits) < 4.6


@pytest.mark.slow
def test_a_size_that_is_missed_gets_a_notice(fit):
    options = ["--config=mixed", *SEARCH, "--model.storage.max_bits=3", "--data.generated_share=0"]
    largest = tiny.results_of(fit(*options, "--model.target_bytes=1MB", name="largest"))["sizes"]["model_bytes"]
    for more, noticed in ((1.0, False), (1.03, True)):
        results = tiny.results_of(fit(*options, f"--model.target_bytes={int(largest * more)}", name=str(more)))
        assert ("less than was allowed" in str(results["notices"])) == noticed


@pytest.mark.parametrize(("bits", "offered"), [(2.5, True), (3, False)])
def test_a_trellis_takes_an_svd_only_for_a_model_of_few_bits(fit, bits, offered, monkeypatch):
    calls, decompose = [], scoring.decompose
    monkeypatch.setattr(scoring, "decompose", lambda *a: calls.append(a) or decompose(*a))
    sizes = ["--model.retention=null", f"--model.bits_per_weight={bits}", "--model.include=[1.mlp.down_proj]"]
    fit(
        "--config=trellis", *sizes, "--data.calibration_windows=2", "--data.generated_share=0", "--trainer.max_epochs=0"
    )
    assert bool(calls) == offered
