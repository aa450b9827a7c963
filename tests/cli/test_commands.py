import io
import json
import sys
from importlib import metadata

import pytest
import torch
from transformers import AutoModelForCausalLM

import zssvd_pl
from tests import tiny


@pytest.fixture
def printed(capsys):
    def call(*arguments):
        capsys.readouterr()
        tiny.zssvd(*arguments)
        return capsys.readouterr().out

    return call


@pytest.mark.parametrize("iteration", [0, 1])
def test_validate_and_export_any_iteration(finished, printed, refused, tmp_path, iteration, capsys):
    checkpoint = ["--ckpt_path", finished / f"checkpoints/iteration-00{iteration}.ckpt"]
    expected = pytest.approx(tiny.perplexities(finished)[iteration], rel=1e-5)
    validated = json.loads(printed("validate", *checkpoint))
    assert (validated["iteration"], validated["perplexity"]) == (iteration, {"other": expected})
    tiny.zssvd("export", *checkpoint, "--output", tmp_path / "small")
    tiny.zssvd("export", *checkpoint, "--output", tmp_path / "stock", "--dense")
    assert "saves no space" in capsys.readouterr().err
    assert tiny.plain_perplexity(zssvd_pl.load(tmp_path / "small")) == expected
    assert tiny.plain_perplexity(AutoModelForCausalLM.from_pretrained(tmp_path / "stock")) == expected
    assert "exists" in refused(tiny.zssvd, "export", *checkpoint, "--output", tmp_path / "small")


@pytest.mark.parametrize("prompt", ["The class", "Note: [1", "42"])
def test_generate(finished, printed, tokenizer, prompt):
    model = zssvd_pl.load(finished / "model")

    def continued(text):
        return tokenizer.decode(model.generate(tokenizer(text, return_tensors="pt").input_ids, max_new_tokens=9)[0])

    command = ["generate", "--model", finished / "model", "--prompt", prompt, "--max_new_tokens=9"]
    assert printed(*command) == continued(prompt) + "\n"
    assert printed(*command, "--chat") == continued(f"[user] {prompt}\n")[-9:] + "\n"


def test_generate_on_an_ascii_terminal(finished, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding="ascii", write_through=True))
    tiny.zssvd("generate", "--model", finished / "model", "--prompt=é", "--max_new_tokens=1")
    assert sys.stdout.buffer.getvalue().startswith(rb"\xe9")


ITEMS = [
    ("The class", "body", "zzqx"),
    ("An assignment", "qqqq", "statement"),
    ("If the", "name", "the"),
    ("A", "the", "xq"),
]


@pytest.mark.slow
def test_evaluate_with_the_real_harness(finished, dense_folder, trained, inputs, tokenizer, printed, tmp_path):
    items = [{"goal": goal, "options": options, "label": i % 2} for i, (goal, *options) in enumerate(ITEMS)]
    (tmp_path / "items.jsonl").write_text("\n".join(map(json.dumps, items)))
    task = {"task": "own", "dataset_path": "json", "test_split": "test", "output_type": "multiple_choice"}
    task |= {"dataset_kwargs": {"data_files": {"test": str(tmp_path / "items.jsonl")}, "cache_dir": str(tmp_path)}}
    task |= {
        "doc_to_text": "goal",
        "doc_to_choice": "options",
        "doc_to_target": "label",
        "metric_list": [{"metric": "acc"}],
    }
    (tmp_path / "own.yaml").write_text(json.dumps(task))
    text = [f"--evaluation=[{inputs / 'other.txt'}]", "--seq_len=32", "--evaluation_windows=5"]
    models = ["--model", finished / "model", "--dense", dense_folder]
    scores = json.loads(printed("evaluate", *models, *text, "--tasks=[own]", "--task_dir", tmp_path))

    def accuracy(model):
        def cost(goal, option):
            ids = tokenizer(f"{goal} {option}", return_tensors="pt").input_ids
            return torch.nn.functional.cross_entropy(model(ids).logits[0, :-1], ids[0, 1:], reduction="sum")

        return (
            sum((cost(i["goal"], i["options"][1]) < cost(i["goal"], i["options"][0])) == i["label"] for i in items) / 4
        )

    for row, model in ((scores, zssvd_pl.load(finished / "model")), (scores["dense"], trained)):
        assert row["accuracy"]["own"] == row["mean_accuracy"] == accuracy(model)
        assert row["perplexity"]["other"] == pytest.approx(tiny.plain_perplexity(model), rel=1e-5)
    compared = tiny.plain_kl_and_top1(zssvd_pl.load(finished / "model"), trained)
    assert (scores["kl"]["other"], scores["top1"]["other"]) == pytest.approx(compared, rel=1e-4)
    assert scores["relative_drop"] == 1 - scores["mean_accuracy"] / scores["dense"]["mean_accuracy"]
    assert scores["versions"]["lm_eval"] == metadata.version("lm_eval")


def test_no_kl_between_models_that_read_other_tokens(finished, trained, inputs, printed, tmp_path):
    trained.save_pretrained(tmp_path)
    tiny.make_tokenizer(adds_bos=True).save_pretrained(tmp_path)
    text = [f"--evaluation=[{inputs / 'other.txt'}]", "--seq_len=32", "--evaluation_windows=2"]
    scores = json.loads(printed("evaluate", "--model", finished / "model", "--dense", tmp_path, *text))
    assert "kl" not in scores and scores["dense"]["perplexity"]["other"] > 1


def test_benchmark_reports_both_models(finished, dense_folder, printed):
    options = ["--prompt_tokens=16", "--new_tokens=2", "--repeats=1"]
    report = json.loads(printed("benchmark", "--model", finished / "model", "--dense", dense_folder, *options))
    assert set(report["dense"]) == {
        "prefill_tokens_per_second",
        "decode_tokens_per_second",
        "weight_bytes",
        "peak_bytes",
    }
    assert report["ratio"]["weight_bytes"] == pytest.approx(tiny.results_of(finished)["sizes"]["model_retention"])


def test_spectra(finished, printed, tmp_path):
    checkpoint = finished / "checkpoints/iteration-000.ckpt"
    rows = json.loads(printed("spectra", "--ckpt_path", checkpoint, "--output", tmp_path / "s.html", "--blocks=[1]"))
    parts = tiny.checkpoint_tensors(finished, checkpoint.name)
    factored = [row for row in rows if f"{row['name']}.left" in parts]
    assert len(rows) == 7 and factored
    for row in factored:
        energy = torch.linalg.svdvals(parts[f"{row['name']}.left"] @ parts[f"{row['name']}.weight"]).square()
        assert energy[: row["weight"] - 1].sum() < 0.95 * energy.sum() <= energy[: row["weight"]].sum()
    assert (tmp_path / "s.html").read_text().count("gradient</text>") == 7
