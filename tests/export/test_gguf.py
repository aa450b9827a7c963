"""The recipe gguf and its file, as far as the `gguf` library and transformers can judge them."""

import json

import gguf
import pytest
import tokenizers
import torch
from transformers import AutoModelForCausalLM

import zssvd_pl
from tests import tiny
from tests.export import ggufs
from zssvd_pl.export.gguf.tensors import TensorTable
from zssvd_pl.export.gguf.tokenizer import vocabulary_of
from zssvd_pl.model.source.dense import SourceModel
from zssvd_pl.model.source.readers import Reader

GGUF = ["--config=gguf", "--model.retention=null", "--data.calibration_windows=4", "--data.generated_share=0"]
GGUF += ["--model.correction.skip_below=0", "--model.correction.text_share=1"]
GGUF += ["--data.batch_size=2", "--trainer.max_epochs=0", "--data.evaluation=[]"]
SIZE, IDS = 420_000, torch.arange(300, 324)[None]


def source(folder, model):
    model.save_pretrained(folder / "source")
    ggufs.make_tokenizer().save_pretrained(folder / "source")
    return f"--model.name_or_path={folder}/source"


@pytest.fixture(scope="module")
def run(fit_arguments, tmp_path_factory):
    folder = tmp_path_factory.mktemp("gguf")
    options = [source(folder, ggufs.make_model("mistral")), f"--model.target_bytes={SIZE}", "--trainer.max_epochs=1"]
    options += ["--model.storage.quantizers=IQ3_S, Q4_0, Q5_0, Q8_0", "--model.export=last"]
    with pytest.MonkeyPatch.context() as patch:  # whether so little text lowers the KL is luck
        patch.setattr(zssvd_pl.Distillation, "undoes_setbacks", False)
        tiny.zssvd(*fit_arguments(folder / "run", *GGUF, *options))
    return folder / "run"


def test_the_whole_file_keeps_to_the_size_and_is_the_model_that_was_scored(run):
    assert 0.97 * SIZE < (run / "model.gguf").stat().st_size == tiny.results_of(run)["sizes"]["model_bytes"] <= SIZE
    reader = gguf.GGUFReader(run / "model.gguf")
    assert len({tensor.tensor_type for tensor in reader.tensors}) > 2
    assert reader.fields["tokenizer.chat_template"].contents() == tiny.CHAT_TEMPLATE
    lines = (run / "Modelfile").read_text().splitlines()
    assert [lines[1], lines[2][:12], lines[-1]] == ["FROM ./model.gguf", 'TEMPLATE """', 'PARAMETER stop "</s>"']
    stock = AutoModelForCausalLM.from_pretrained(run, gguf_file="model.gguf", dtype=torch.float32)
    theirs, ours = stock(IDS).logits, zssvd_pl.load(run / "model")(IDS).logits
    assert (theirs - ours).norm() < 2e-3 * ours.norm()


def test_distillation_trains_the_scales_and_the_norms_and_no_code(run):
    assert not tiny.results_of(run)["iterations"][1]["undone"]
    before, after = (tiny.checkpoint_tensors(run, f"iteration-00{number}.ckpt") for number in (0, 1))
    q, k = (f"model.layers.0.self_attn.{name}_proj" for name in "qk")
    assert torch.equal(before[f"{q}.weight"][..., 2:], after[f"{q}.weight"][..., 2:])
    assert not any(torch.equal(before[f"{q}.{part}"], after[f"{q}.{part}"]) for part in ("weight", "input_scale"))
    assert torch.equal(after[f"{q}.input_scale"], after[f"{k}.input_scale"])


def test_export_writes_the_same_file_whole_or_not_at_all(run, finished, refused, tmp_path, capsys, monkeypatch):
    def export(run, name):
        tiny.zssvd("export", f"--ckpt_path={run}/checkpoints/last.ckpt", "--format=gguf", f"--output={tmp_path}/{name}")

    (tmp_path / "Modelfile").write_text("mine")
    for name in ("model.gguf", "folder"):
        export(run, name)
    assert "ollama create" in capsys.readouterr().err and (tmp_path / "Modelfile").read_text() == "mine"
    files = [run / "model.gguf", tmp_path / "model.gguf", tmp_path / "folder/model.gguf"]
    assert len({file.read_bytes() for file in files}) == 1
    assert "--config gguf" in refused(export, finished, "other.gguf")
    monkeypatch.setattr(TensorTable, "data", lambda *_: (_ for _ in ()).throw(OSError(28, "No space left on device")))
    assert "No space" in refused(export, run, "other.gguf") and not list(tmp_path.glob("*other*"))


def test_evaluate_counts_the_bytes_of_the_file(run, inputs, capsys):
    tiny.zssvd(
        "evaluate",
        f"--model={run}/model.gguf",
        f"--evaluation=[{inputs}/other.txt]",
        "--seq_len=32",
        "--evaluation_windows=1",
    )
    assert json.loads(capsys.readouterr().out)["bytes"] == (run / "model.gguf").stat().st_size


def test_a_plan_needs_no_tokenizer(tmp_path, capsys):
    ggufs.make_model("llama").config.save_pretrained(tmp_path)
    tiny.zssvd("plan", "--config=gguf", f"--model.name_or_path={tmp_path}", "--model.target_bytes=500kB")
    assert "is estimated" in capsys.readouterr().out


@pytest.mark.slow
def test_a_gguf_source_hands_on_its_metadata(run, fit):
    options = [f"--model.name_or_path={run}/model.gguf", "--model.bits_per_weight=9", "--model.storage.quantizers=Q8_0"]
    again = fit(*GGUF, *options)
    theirs, ours = (
        {key: field.contents() for key, field in gguf.GGUFReader(own / "model.gguf").fields.items()}
        for own in (run, again)
    )
    assert ours == theirs | {"general.file_type": gguf.LlamaFileType.MOSTLY_Q8_0}
    first, second = (
        AutoModelForCausalLM.from_pretrained(own, gguf_file="model.gguf", dtype=torch.float32) for own in (run, again)
    )
    assert (first(IDS).logits - second(IDS).logits).norm() < 0.05 * first(IDS).logits.norm()


@pytest.mark.parametrize(
    ("architecture", "changes", "size", "words"),
    [
        ("opt", {}, "1MB", "zssvd converter"),
        ("gemma2", {}, "1MB", "query_pre_attn_scalar"),
        ("llama", {"hidden_act": "relu"}, "1MB", "hidden_act"),
        ("qwen3", {"rope_parameters": {"rope_type": "dynamic", "factor": 2.0, "rope_theta": 1e4}}, "1MB", "dynamic"),
        ("llama", {}, "30kB", "no multiple of 256"),
    ],
)
def test_refused_before_any_work(architecture, changes, size, words, fit, refused, tmp_path, monkeypatch):
    model = source(tmp_path, tiny.make_model(architecture, vocab_size=ggufs.VOCABULARY, **changes))
    monkeypatch.setattr(SourceModel, "model", property(lambda _: pytest.fail("read the weights")))
    assert words in refused(fit, *GGUF, model, f"--model.target_bytes={size}")


@pytest.mark.parametrize("kind", ggufs.BYTE_LEVEL)
def test_each_splitting_rule_is_known_by_its_steps(kind, tmp_path):
    assert vocabulary_of(ggufs.make_tokenizer(kind), ggufs.VOCABULARY, Reader(tmp_path, {}))["pre"] == kind


@pytest.mark.parametrize("kind", ["qwen2", "sentencepiece"])
def test_any_other_rule_is_refused(kind, tmp_path):
    changes = [
        ("normalizer", tokenizers.normalizers.Lowercase()),
        ("pre_tokenizer", tokenizers.pre_tokenizers.Whitespace()),
    ]
    for part, step in changes:
        tokenizer = ggufs.make_tokenizer(kind)
        setattr(tokenizer.backend_tokenizer, part, step)
        with pytest.raises(zssvd_pl.ZSSVDError, match="no rule"):
            vocabulary_of(tokenizer, ggufs.VOCABULARY, Reader(tmp_path, {}))


@pytest.mark.slow
def test_max_kl_a_sweep_and_a_resumed_run(fit, fit_arguments, tmp_path):
    common = [*GGUF, "--model.storage.quantizers=Q4_0, Q5_0, Q8_0"]
    bounded = tiny.results_of(fit(*common, "--model.max_kl=0.002", name="bounded"))
    assert bounded["iterations"][0]["kl"]["held_back"] <= 0.002 < max(kl for _, kl in bounded["search"]["tried"])
    tiny.zssvd("sweep", *fit_arguments(tmp_path / "sweep", *common)[1:], "--sizes=[50kB, 58kB]")
    small, large = json.loads((tmp_path / "sweep/sweep.json").read_text())["points"]
    assert small["kl"]["held_back"] > large["kl"]["held_back"]
    common += ["--model.target_bytes=50kB"]
    unbroken, _ = fit(*common, "--trainer.max_epochs=1", name="unbroken"), fit(*common)
    resumed = fit(*common, "--trainer.max_epochs=1", "--ckpt_path=last")
    assert (resumed / "model.gguf").read_bytes() == (unbroken / "model.gguf").read_bytes()
