"""Templates that are files, which our own description of a family can write, and all that needs no converter."""

import hashlib
import io
import tarfile

import gguf
import pytest
import torch
from transformers import AutoModelForCausalLM

import zssvd_pl
from tests import tiny
from tests.export import ggufs, templated
from tests.export.test_gguf import IDS
from zssvd_pl.model.folder import load_model
from zssvd_pl.model.source.gguf.files import GGUFFiles
from zssvd_pl.runtime import converter

SHORT = ["--model.bits_per_weight=6", "--trainer.max_epochs=0", "--model.storage.annealing=0"]


def saved(folder, family="llama", change=lambda model: None, **changes):
    """A source, and its BF16 file."""
    model = ggufs.make_model(family, hidden_size=128, **changes).bfloat16()
    change(model)
    model.save_pretrained(folder), ggufs.make_tokenizer().save_pretrained(folder)
    ggufs.write_dense(folder, folder.with_suffix(".gguf"))
    return folder, folder.with_suffix(".gguf")


def assert_is_scored_model(file, run):
    with torch.no_grad():
        found, right = (load_model(str(one), dtype=torch.float32)(IDS).logits for one in (file, run / "model"))
    assert (found - right).norm() < 2e-3 * right.norm()


@pytest.mark.slow
@pytest.mark.parametrize("family", ["llama", "qwen3_moe", "gemma2"])
def test_a_file_from_a_template_is_the_model_that_was_scored(family, tmp_path):
    source, template = saved(tmp_path / "source", family)
    run = templated.fit(source, tmp_path / "run", f"--model.gguf_template={template}", *SHORT)
    assert_is_scored_model(run / "model.gguf", run)
    theirs, ours = (ggufs.header(file) for file in (template, run / "model.gguf"))
    assert ours == theirs | {"general.file_type": ours["general.file_type"]}
    assert (run / "model.gguf").stat().st_size == tiny.results_of(run)["sizes"]["model_bytes"]
    assert not torch.equal(
        *(GGUFFiles(file).values("blk.0.attn_norm.weight") for file in (template, run / "model.gguf"))
    )


@pytest.mark.slow
def test_further_layers_are_rounded_plainly_and_counted(tmp_path):
    source, template = saved(tmp_path / "source")
    further = torch.randn(512, 128).half()
    template = ggufs.rewritten(template, tmp_path / "further.gguf", extra={"blk.2.nextn.eh_proj.weight": further})
    options = [f"--model.gguf_template={template}", "--model.target_bytes=270kB", *SHORT[1:]]
    run = templated.fit(source, tmp_path / "run", *options)
    written = GGUFFiles(run / "model.gguf").tensors["blk.2.nextn.eh_proj.weight"]
    assert written.kind == "Q8_0" and (written.values() - further).norm() < 0.01 * further.norm()
    assert 260_000 < (run / "model.gguf").stat().st_size <= 270_000
    assert "1 tensors cannot be calibrated" in str(tiny.results_of(run)["notices"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "part", ["model.layers.1.mlp.down_proj", "model.embed_tokens", "model.layers.0.input_layernorm"]
)
def test_a_template_of_another_model_is_refused_before_any_work(part, refused, tmp_path):
    source, _ = saved(tmp_path / "source")
    _, other = saved(tmp_path / "other", change=lambda model: model.get_submodule(part).weight.data[5].neg_())
    assert "is of another model" in refused(
        templated.fit, source, tmp_path / "run", f"--model.gguf_template={other}", *SHORT
    )
    assert not (tmp_path / "run/checkpoints").exists() and not (tmp_path / "run/finished-layers").exists()


def test_other_templates_that_are_refused(refused, tmp_path):
    source, template = saved(tmp_path / "source")
    (cut := tmp_path / "cut.gguf").write_bytes(template.read_bytes()[:-999])
    wide = ggufs.rewritten(template, tmp_path / "wide.gguf", unpack=True)
    for named, words in [
        (cut, "damaged"),
        (wide, "BF16 or F16"),
        (source, "no checkout"),
        ("a.gguf", "does not exist"),
    ]:
        assert words in refused(templated.fit, source, tmp_path / "run", f"--model.gguf_template={named}", *SHORT)
    options = [f"--model.gguf_template={template}", "--model.format=null", *SHORT]
    assert "is for --config gguf" in refused(templated.fit, source, tmp_path / "run", *options)


@pytest.mark.slow
def test_a_template_on_the_hub_is_fetched_with_its_parts(tmp_path, monkeypatch):
    source, template = saved(tmp_path / "source")
    first, asked = ggufs.rewritten(template, tmp_path / "hub/BF16.gguf", split_max_tensors=20), []
    choosing = "zssvd_pl.export.gguf.template.choosing"
    monkeypatch.setattr(f"{choosing}.hf_hub_download", lambda *place: asked.append(place) or tmp_path / place[1])
    run = templated.fit(source, tmp_path / "run", f"--model.gguf_template=acme/acorn/hub/{first.name}", *SHORT)
    assert set(asked) == {("acme/acorn", f"hub/BF16-0000{part}-of-00002.gguf") for part in (1, 2)}
    assert not [key for key in ggufs.header(run / "model.gguf") if key.startswith("split")]


def test_a_checkpoint_cannot_name_a_converter_to_run(tmp_path):
    source, template = saved(tmp_path / "source", mlp_bias=False)
    run = templated.fit(source, tmp_path / "run", f"--model.gguf_template={template}", *SHORT)
    export = ["export", f"--ckpt_path={run}/checkpoints/last.ckpt", "--format=gguf"]
    tiny.zssvd(*export, f"--output={tmp_path}/again.gguf")
    assert (tmp_path / "again.gguf").read_bytes() == (run / "model.gguf").read_bytes()
    template.unlink(), (template / "conversion").mkdir(parents=True)
    (template / "conversion/__init__.py").write_text(f'"LlamaForCausalLM"; open({str(tmp_path / "ran")!r}, "w")')
    (template / converter.SCRIPT).touch()
    tiny.zssvd(*export, f"--output={tmp_path}/described.gguf")
    assert not (tmp_path / "ran").exists()


@pytest.mark.slow
def test_parts_keep_to_their_size_and_hold_the_same_tensors(tmp_path):
    source, _ = saved(tmp_path / "source")
    options = ["--model.target_bytes=200kB", "--model.gguf_split_size=70kB", *SHORT[1:]]
    run = templated.fit(source, tmp_path / "run", *options)
    parts = sorted(run.glob("model-*.gguf"))
    sizes = [part.stat().st_size for part in parts]
    assert len(parts) > 2 and max(sizes) <= 70_000 and sum(sizes) <= 200_000
    assert [line for line in (run / "Modelfile").read_text().splitlines() if "FROM" in line] == [
        f"FROM ./{part.name}" for part in parts
    ]
    tiny.zssvd(
        "export",
        f"--ckpt_path={run}/checkpoints/last.ckpt",
        "--format=gguf",
        f"--output={tmp_path}/one.gguf",
        "--gguf_split_size=1GB",
    )
    whole = {tensor.name: tensor.data.tobytes() for tensor in gguf.GGUFReader(tmp_path / "one.gguf").tensors}
    assert {t.name: t.data.tobytes() for part in parts for t in gguf.GGUFReader(part).tensors} == whole


@pytest.mark.slow
def test_q2_0_is_an_option_and_not_for_ollama(tmp_path):
    source, _ = saved(tmp_path / "source")
    assert "Q2_0" not in zssvd_pl.GGUF().offered()
    run = templated.fit(
        source, tmp_path / "run", *SHORT, "--model.storage.quantizers=Q2_0,Q4_0", "--model.bits_per_weight=3"
    )
    assert_is_scored_model(run / "model.gguf", run)
    assert "Ollama cannot read" in str(tiny.results_of(run)["notices"]) and not (run / "Modelfile").exists()
    assert (
        AutoModelForCausalLM.from_pretrained(run / "model", trust_remote_code=True).config.zssvd["format_version"] == 5
    )


def test_the_converter_is_kept_only_if_its_hash_is_right(refused, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    with tarfile.open(archive := tmp_path / "source.tar.gz", "w:gz") as packed:
        for name in (converter.SCRIPT, "conversion/__init__.py", "src/llama.cpp"):
            member = tarfile.TarInfo(f"package/vendor/llama.cpp/{name}")
            member.size = 16
            packed.addfile(member, io.BytesIO(b'"OPTForCausalLM"'))
    for family in ("opt", "granite"):
        tiny.make_model(family).save_pretrained(tmp_path / family)
    plan = ["plan", "--config=gguf", "--model.bits_per_weight=9", "--data.seq_len=32"]
    assert "Run `zssvd converter`" in refused(tiny.zssvd, *plan, f"--model.name_or_path={tmp_path}/opt")
    assert "wrong hash" in refused(tiny.zssvd, "converter", f"--archive={archive}")
    assert not converter.cached_converter().exists()
    monkeypatch.setattr(converter, "SHA256", hashlib.sha256(archive.read_bytes()).hexdigest())
    tiny.zssvd("converter", f"--archive={archive}")
    assert sorted(file.name for file in converter.cached_converter().rglob("*.*")) == ["__init__.py", converter.SCRIPT]
    assert "does not know granite" in refused(tiny.zssvd, *plan, f"--model.name_or_path={tmp_path}/granite")
    tiny.zssvd(*plan, f"--model.name_or_path={tmp_path}/opt", "--model.include=[self_attn]")
    assert "is estimated, until" in capsys.readouterr().out
