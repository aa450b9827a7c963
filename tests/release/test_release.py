"""A release that is added to, made again, edited or killed."""

import json
import os
import shutil
from pathlib import Path

import pytest
import transformers
from filelock import FileLock

import zssvd_pl
from tests import tiny
from tests.export import ggufs
from tests.writing.test_writer import TURNS
from zssvd_pl import ZSSVDError
from zssvd_pl.job import Job
from zssvd_pl.model.source.files import licences_in

FEW = {
    "seq_len": 32,
    "calibration_windows": 6,
    "held_back_windows": 2,
    "generated_share": 0,
    "prompts": [],
    "iterations": 0,
}
FEW |= {"config": {"model": {"storage": {"annealing": 0}}, "trainer": {"accelerator": "cpu"}}}
FILE, MODELFILE = "Acorn-Q8_0.gguf", "Acorn-Q8_0.Modelfile"


def release(home, sizes="Q8_0", runtime="ollama", **options):
    options = FEW | {"text": home / "text.txt", "output": home / "out"} | options
    return zssvd_pl.make_release(home / "Acorn", runtime, sizes, **options)


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    home = tmp_path_factory.mktemp("user_name")
    ggufs.make_model("llama", hidden_size=64, intermediate_size=64, num_hidden_layers=1).save_pretrained(home / "Acorn")
    (tokenizer := ggufs.make_tokenizer()).chat_template = TURNS
    tokenizer.save_pretrained(home / "Acorn")
    (home / "Acorn/Licence.txt").write_text("Terms")
    (home / "text.txt").write_text(tiny.TEXT, encoding="utf-8")
    return home, release(home)


@pytest.fixture
def home(first, tmp_path):
    """A copy of all that, in another place."""
    return Path(shutil.copytree(first[0], tmp_path / "home"))


def test_it_returns_what_it_made_and_can_be_published_as_it_is(first):
    home, made = first
    (model,), files = made.models, contents(home / "out")
    assert (model.path, model.bytes) == (home / "out" / FILE, len(files[FILE]))
    assert model.kl == tiny.results_of(model.run)["iterations"][0]["kl"]["held_back"]
    assert made.uploads == [f"hf upload Acorn-GGUF {home}/out ."]
    assert files.keys() == {FILE, MODELFILE, "README.md", "Licence.txt", "template", "params", "Acorn-Q8_0.scales"}
    assert json.loads(files["params"])["stop"] and files["template"] in files[MODELFILE]
    assert not any(b"user_name" in held for held in files.values())


def test_what_is_lost_comes_back_and_what_is_edited_stays(home, monkeypatch):
    before = contents(home / "out")
    monkeypatch.setattr(Job, "fit", lambda *_: pytest.fail("ran again"))
    (home / "out" / FILE).unlink(), (home / "out/params").unlink()
    (home / "out" / MODELFILE).write_text("Mine"), (home / "out/notes.txt").write_text("Mine")
    assert release(home).edited == [MODELFILE]
    assert contents(home / "out") == before | {MODELFILE: b"Mine", "notes.txt": b"Mine"}


@pytest.mark.parametrize("change", ["weights", "text", "split", "lock", "runs"])
def test_another_source_text_or_setting_is_refused_and_nothing_is_touched(home, change):
    before, options = contents(home / "out"), {"gguf_split_size": "40kB"} if change == "split" else {}
    if change == "weights":
        model = transformers.AutoModelForCausalLM.from_pretrained(home / "Acorn")
        model.model.norm.weight.data = model.model.norm.weight.data + 1
        model.save_pretrained(home / "Acorn")
    elif change == "text":
        (home / "text.txt").write_text(tiny.OTHER_TEXT, encoding="utf-8")
    elif change == "runs":
        (home / "out.runs/release.json").unlink()
    words = {"lock": "Another command", "runs": "not from this command"}.get(change, f"{change}.* has changed")
    with (
        FileLock(home / ("out.runs/.release.lock" if change == "lock" else "lock")),
        pytest.raises(ZSSVDError, match=words),
    ):
        release(home, "Q5_K_M", **options)
    assert contents(home / "out") == before


def test_a_mended_template_reaches_the_files(home):
    (home / "Acorn/chat_template.jinja").write_text(mended := TURNS.replace("{% for", "Hello{% for", 1))
    release(home)
    assert mended.encode() in (home / "out" / FILE).read_bytes() and "Hello" in (home / "out/template").read_text()


@pytest.mark.slow
def test_an_end_at_any_rename_leaves_what_the_same_call_finishes(home, monkeypatch):
    start, replace, renames = Path(shutil.copytree(home, home.with_name("start"))), os.replace, []

    def counted(*paths):
        renames.append(paths)
        if len(renames) == last:
            raise KeyboardInterrupt
        replace(*paths)

    monkeypatch.setattr(os, "replace", counted)
    last = 0
    release(home, "Q5_K_M", save_statistics=False)
    expected, count = contents(home / "out"), len(renames)
    assert count > 8
    for last in range(count, 0, -3):  # noqa: B007
        shutil.rmtree(home), shutil.copytree(start, home), renames.clear()
        with pytest.raises((KeyboardInterrupt, SystemExit)):
            release(home, "Q5_K_M", save_statistics=False)
        release(home, "Q5_K_M", save_statistics=False)
        assert contents(home / "out") == expected


@pytest.mark.slow
def test_folders_are_uploaded_one_by_one_and_compared(home):
    made = release(home, ["9bpw", "10bpw"], "fp8", output=home / "folders", config={"trainer": {"accelerator": "cpu"}})
    assert sorted(upload.split()[2] for upload in made.uploads) == ["Acorn-10bpw-FP8", "Acorn-9bpw-FP8"]
    assert all((model.path / "Licence.txt").exists() for model in made.models)
    assert not any(os.fsencode(home) in held for held in contents(made.folder).values())
    found = zssvd_pl.compare(home / "Acorn", [home / "Acorn", made.models[0].path], f"{home}/text.txt", 2, 32)
    assert found.models[0].kl < 1e-6 < found.models[1].kl < 0.05 and found.page is None


def test_a_quantized_source_counts_as_its_file(home):
    source = home / "out" / FILE
    made = zssvd_pl.make_release(source, "ollama", "Q4_K_M", text=home / "text.txt", output=home / "again", **FEW)
    assert f"which takes {source.stat().st_size / 1000:.1f} kB" in (made.folder / "README.md").read_text()


def test_licences_go_by_their_usual_names(tmp_path):
    names = ["COPYING", "LICENSE-MODEL", "NOTICE.txt", "Our rules.pdf", "USE_POLICY.md", "licence.md"]
    for name in (*names, "README.md", "license_check.py", "config.json"):
        (tmp_path / name).touch()
    assert list(licences_in(tmp_path, "./Our rules.pdf")) == names
