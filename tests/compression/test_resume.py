"""Checkpoints, saved statistics, and runs that are cut short."""

import errno
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import torch
import yaml

import zssvd_pl
from tests import tiny
from tests.model import families
from zssvd_pl.compression.calibration import calibration
from zssvd_pl.runtime.cache import TensorCache
from zssvd_pl.runtime.workspace import Workspace


def assert_same_run(run, other):
    torch.testing.assert_close(tiny.tensors_of(run / "model"), tiny.tensors_of(other / "model"), rtol=0, atol=0)
    torch.testing.assert_close(tiny.checkpoint_tensors(run), tiny.checkpoint_tensors(other), rtol=0, atol=0)
    assert tiny.results_of(run)["iterations"] == tiny.results_of(other)["iterations"]


def forbid_calibration(monkeypatch):
    monkeypatch.setattr(calibration, "statistics", lambda *_, **__: pytest.fail("calibrated again"))


RUINOUS = ["--model.correction=GradientDescent", "--model.correction.rate=30"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [[], ["--config=best"], ["--config=ablations/recompute", "--config=remap"], RUINOUS], ids=str
)
def test_resuming_and_extending_give_the_unbroken_run(fit, method, monkeypatch):
    method = [*method, "--data.calibration_windows=9"]
    unbroken = fit(*method, "--trainer.max_epochs=3", name="unbroken")
    run = fit(*method, "--trainer.max_epochs=0")
    if "recompute" not in str(method) and "best" not in str(method):
        forbid_calibration(monkeypatch)
    for epochs in (1, 3, 3):
        tiny.zssvd("fit", "--ckpt_path", run / "checkpoints/last.ckpt", "--trainer.max_epochs", epochs)
    assert_same_run(run, unbroken)


def test_resuming_without_the_statistics_in_another_folder(fit, finished):
    assert_same_run(
        fit("--ckpt_path", finished / "checkpoints/iteration-001.ckpt", "--model.save_statistics=false"), finished
    )


@pytest.mark.slow
def test_a_second_retention_reuses_the_statistics_unless_they_are_damaged(fit, finished, tmp_path, monkeypatch):
    fit("--model.retention=0.8", "--trainer.max_epochs=0", name="first")
    for pattern in ("input_covariance*", "spectrum*"):
        os.truncate(next(tmp_path.glob(f"statistics/*/{pattern}")), 300)
    fit("--model.retention=0.7", "--trainer.max_epochs=0", name="repairing")
    forbid_calibration(monkeypatch)
    assert_same_run(fit(), finished)
    with pytest.raises(pytest.fail.Exception, match="calibrated again"):
        fit("--data.seed=1", name="other windows")


def flip_a_late_byte(file):
    raw = bytearray(file.read_bytes())
    raw[-2] ^= 0x10
    file.write_bytes(raw)


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["input_covariance*", "output_covariance*", "spectrum*", "own-text*", "teacher*"])
def test_any_damaged_statistic_is_computed_again_with_a_notice(fit, pattern, tmp_path):
    options = ["--config=best", "--data.calibration_windows=4", "--trainer.max_epochs=1"]
    first = fit(*options, name="first")
    flip_a_late_byte(min(tmp_path.glob(f"statistics/**/{pattern}")))
    again = fit(*options)
    assert_same_run(again, first)
    assert ["damaged" in str(tiny.results_of(run)["notices"]) for run in (first, again)] == [False, True]


def test_a_saved_file_is_good_only_under_its_own_name(tmp_path):
    workspace, notices = Workspace(torch.device("cpu"), 0, 0, tmp_path), []
    cache = TensorCache(tmp_path / "one", workspace, notices.append)
    cache.put("a", {"value": torch.ones(3)})
    shutil.copy(tmp_path / "one/a.safetensors", tmp_path / "one/b.safetensors")
    shutil.copytree(tmp_path / "one", tmp_path / "two")
    assert "a" in cache and "b" not in cache and "a" not in TensorCache(tmp_path / "two", workspace, notices.append)
    (tmp_path / "one/a.safetensors").write_bytes(b"while the run lasts")
    with pytest.raises(zssvd_pl.ZSSVDError, match="during the run"):
        cache["a"]


SEQUENTIAL = ["--model.pipeline=Sequential", "--trainer.max_epochs=0", "--data.calibration_windows=4"]


def edit_config(folder, **changes):
    (folder / "config.json").write_text(json.dumps(json.loads((folder / "config.json").read_text()) | changes))


@pytest.mark.slow
@pytest.mark.parametrize(("change", "words"), [("bytes", "damaged"), ("config", "not reused")])
def test_finished_layers_are_reused_only_if_nothing_has_changed(
    fit, dense_folder, tmp_path, monkeypatch, change, words
):
    options = [*SEQUENTIAL, f"--model.name_or_path={shutil.copytree(dense_folder, tmp_path / 'source')}"]
    with monkeypatch.context() as patch:
        patch.setattr("zssvd_pl.callbacks.checkpoints.discard_journal", lambda _: None)
        shutil.copytree(fit(*options, name="killed") / "finished-layers", tmp_path / "run/finished-layers")
    if change == "bytes":
        flip_a_late_byte(next(tmp_path.glob("run/finished-layers/*/*1.mlp.up_proj*")))
    else:
        edit_config(tmp_path / "source", rms_norm_eps=0.1)
    assert_same_run(run := fit(*options), fit(*options, "--model.save_statistics=false", name="unbroken"))
    assert words in str(tiny.results_of(run)["notices"])


def test_a_checkpoint_is_refused_with_another_config_or_other_buffers(fit, refused, tokenizer, tmp_path):
    model, source = families.make("deepseek_v3"), tmp_path / "source"
    model.save_pretrained(source), tokenizer.save_pretrained(source)
    run = fit(f"--model.name_or_path={source}", "--trainer.max_epochs=0", "--data.calibration_windows=4")
    export = ["export", f"--ckpt_path={run}/checkpoints/last.ckpt", f"--output={tmp_path}/again"]
    edit_config(source, routed_scaling_factor=9.0)
    assert "routed_scaling_factor in the source model's config was" in refused(tiny.zssvd, *export)
    next(buffer for name, buffer in model.named_buffers() if "correction_bias" in name)[0] += 1
    model.save_pretrained(source)
    assert "buffers differ" in refused(tiny.zssvd, "fit", export[1])


def test_a_damaged_last_checkpoint_gives_way_to_the_newest_intact_one(fit, finished, tmp_path):
    shutil.copytree(finished, tmp_path / "run")
    for name in ("last", "iteration-002"):
        os.truncate(tmp_path / f"run/checkpoints/{name}.ckpt", 9000)
    assert_same_run(run := fit("--ckpt_path=last"), finished)
    assert "from iteration-001.ckpt" in str(tiny.results_of(run)["notices"])


AWKWARD = ["Is this good? 🙂", "a\x85b\u2028c\x7f\ufeff\ufffe", "null", "1e3", "[a, b]", "k: v # c", "${HOME} \\n \"'"]


def test_any_text_survives_being_saved_and_resumed(fit_arguments, inputs, tmp_path):
    folder = tmp_path / "🙂 {a}: #1 \x85"
    shutil.copytree(inputs, folder)
    options = [f"--model.name_or_path={folder}/my model-1.5", f"--data.calibration={folder}/text.txt"]
    (recipe := tmp_path / "recipe.yaml").write_text(yaml.safe_dump({"data": {"prompts": AWKWARD}}))
    tiny.zssvd(*fit_arguments(folder / "run", *options, f"--config={recipe}", "--trainer.max_epochs=0"))
    before = tiny.results_of(folder / "run")["settings"]
    tiny.zssvd("fit", "--ckpt_path", folder / "run/checkpoints/last.ckpt")
    after = tiny.results_of(folder / "run")
    assert after["settings"] == before and [answer["prompt"] for answer in after["answers"]] == AWKWARD


def test_a_run_goes_on_without_its_log(fit, monkeypatch, capsys):
    monkeypatch.setattr("csv.DictWriter.writerows", Mock(side_effect=OSError(errno.ENOSPC, "No space left")))
    assert len(tiny.perplexities(fit("--trainer.max_epochs=1"))) == 2
    assert capsys.readouterr().err.count("without its log") == 1


KILLER = """
import os, sys, torch
from zssvd_pl.cli import main
from zssvd_pl.compression.allocation import scoring
from zssvd_pl.compression.corrections import one_step
import zssvd_pl.cli.fit

def die_at(owner, name, call):
    real, calls = getattr(owner, name), []
    def wrapper(*args, **kwargs):
        calls.append(None)
        if len(calls) == call:
            if name == "save":
                args[1].write(b"half a checkpoint"); args[1].flush()
            os.kill(os.getpid(), 9)
        return real(*args, **kwargs)
    setattr(owner, name, wrapper)

places = {"truncation": (scoring, "decompose", 5), "iteration": (one_step, "truncate", 3)}
places["write"] = torch, "save", 3
for name, place in places.items():
    if not os.fork():
        die_at(*place)
        main([*sys.argv[1:], f"--trainer.default_root_dir={name}", f"--model.statistics_dir={name}-statistics"])
        os._exit(0)
    assert os.waitstatus_to_exitcode(os.wait()[1]) == -9
"""


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_unbroken_result(fit, fit_arguments, finished, tmp_path):
    subprocess.run([sys.executable, "-c", KILLER, *fit_arguments(tmp_path / "run")], cwd=tmp_path, check=True)
    assert list(tmp_path.glob("write/checkpoints/.*.partial"))
    for name, left in (("truncation", 0), ("iteration", 2), ("write", 3)):
        assert len(list(tmp_path.glob(f"{name}/checkpoints/[!.]*"))) == left
        run = fit(f"--model.statistics_dir={tmp_path / name}-statistics", *["--ckpt_path=last"] * bool(left), name=name)
        assert_same_run(run, finished)
        assert not list(run.rglob(".*.partial"))


def test_a_full_disk_is_a_clear_error_and_loses_nothing(fit, refused, finished, monkeypatch):
    monkeypatch.setattr("zssvd_pl.callbacks.report.run_report", lambda _: "")  # larger than a tiny checkpoint
    run = fit("--trainer.max_epochs=1")
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1]))  # the system now refuses to let a file grow
    try:
        message = refused(fit, "--ckpt_path=last")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert "iteration-002.ckpt" in message and os.strerror(errno.EFBIG) in message
    fit("--ckpt_path=last")
    assert_same_run(run, finished)


def test_a_run_that_cannot_fit_the_disk_is_refused_early(fit, refused, monkeypatch):
    forbid_calibration(monkeypatch)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=100_000))
    assert "100.0 kB free" in refused(fit)


@pytest.mark.parametrize("damage", ["cut", "flipped", "foreign", "code"])
def test_a_bad_checkpoint_is_a_clear_error(fit, refused, finished, tmp_path, damage):
    raw, path = bytearray((finished / "checkpoints/last.ckpt").read_bytes()), tmp_path / "bad.ckpt"
    raw[raw.index(next(iter(tiny.checkpoint_tensors(finished).values())).numpy().tobytes())] ^= 1
    path.write_bytes(raw[:9000] if damage == "cut" else raw)
    if damage in ("foreign", "code"):
        torch.save({"state_dict": {}} if damage == "foreign" else {"zssvd": SimpleNamespace()}, path)
    assert ("not a checkpoint" if damage == "foreign" else "damaged") in refused(fit, "--ckpt_path", path)


@pytest.mark.slow
def test_conflicts_are_named_and_nothing_is_overwritten(fit, refused, finished, inputs, tokenizer, tmp_path):
    tiny.make_model().save_pretrained(tmp_path / "another")
    tokenizer.save_pretrained(tmp_path / "another")
    last = finished / "checkpoints/last.ckpt"
    for argument, words in {
        "--model.retention=0.5": "--model.retention was 0.6 and is now 0.5",
        "--config=hq": "--model.storage.bits was None and is now 8",
        "--model.selection=Uniform": "was ZeroSum and is now Uniform",
        "--data.seed=3": "--data.seed was 0",
        f"--data.calibration={inputs / 'other.txt'}": "calibration text differs",
        f"--model.name_or_path={tmp_path / 'another'}": "source model",
        "--trainer.max_epochs=1": "iteration 2",
    }.items():
        assert words in refused(fit, "--ckpt_path", last, argument)
    before = tiny.results_of(fit("--model.retention=0.8", "--trainer.max_epochs=0"))
    assert "earlier run" in refused(fit)
    assert "another run" in refused(fit, "--ckpt_path", last)
    assert tiny.results_of(tmp_path / "run") == before


@pytest.mark.parametrize("file", ["model.gguf", "vllm/config.json", "mlx/config.json", "exl3/config.json"])
def test_an_export_of_another_format_is_from_an_earlier_run(file, fit, refused, tmp_path):
    (path := tmp_path / "run" / file).parent.mkdir(parents=True)
    path.touch()
    assert "earlier run" in refused(fit)


def test_load_from_checkpoint_gives_each_iteration(finished):
    for iteration, expected in enumerate(tiny.perplexities(finished)):
        module = zssvd_pl.ZSSVDModule.load_from_checkpoint(finished / f"checkpoints/iteration-00{iteration}.ckpt")
        for model in (module, module.compressed_model()):
            assert tiny.plain_perplexity(model) == pytest.approx(expected, rel=1e-5)


def test_a_lost_best_checkpoint_gives_a_notice_and_the_best_of_the_rest(fit):
    run = fit(*RUINOUS, "--trainer.max_epochs=1")
    (run / "checkpoints/iteration-000.ckpt").unlink()
    results = tiny.results_of(fit(*RUINOUS, "--ckpt_path=last", "--trainer.max_epochs=4"))
    held_back = tiny.perplexities(run, "held_back")
    assert results["exported_iteration"] == held_back.index(min(held_back[1:]))
    assert "iteration-000.ckpt is missing" in results["notices"][0]


@pytest.mark.parametrize(
    ("place", "words"),
    [
        ("allocation.scoring.decompose", "no checkpoint yet"),
        ("corrections.one_step.truncate", "config.yaml --ckpt_path"),
    ],
)
def test_ctrl_c_says_what_is_saved_and_how_to_go_on(fit, place, words, monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(f"zssvd_pl.compression.{place}", interrupt)
    monkeypatch.setattr("signal.signal", lambda *_: None)  # Lightning would ignore Ctrl-C from then on
    with pytest.raises(SystemExit):
        fit()
    assert words in capsys.readouterr().err.partition("Interrupted.")[2]
