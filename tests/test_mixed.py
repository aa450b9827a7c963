"""The recipe that chooses rank and bits, end to end."""

import collections

import pytest
import torch
from transformers import AutoModelForCausalLM

import zssvd_pl
from tests import tiny
from zssvd_pl.model.structure.targets import find_structure
from zssvd_pl.runtime.cache import TensorCache

MIXED = ["--config=mixed", "--model.retention=null", "--model.storage.group_size=16", "--trainer.max_epochs=1"]
MIXED += ["--model.correction.skip_below=0", "--model.correction.text_share=1"]
SCORED = tiny.scored_windows()


def stored_bytes(run, part=""):
    return sum(tensor.nbytes for name, tensor in tiny.tensors_of(run / "model").items() if part in name)


def test_bits_are_real_and_distillation_lowers_the_kl(fit, trained, tmp_path):
    run = fit(*MIXED, "--model.bits_per_weight=2.9", "--data.batch_size=2")
    results, loaded = tiny.results_of(run), zssvd_pl.load(run / "model")
    weights = sum(weight.numel() for name, weight in trained.named_parameters() if "_proj" in name)
    assert 2.87 <= 8 * stored_bytes(run, "_proj") / weights == results["sizes"]["bits_per_weight"] <= 2.9
    assert {layer["rank"] is None for layer in results["layers"]} == {True, False}
    first, last = results["iterations"]
    assert last["kl"]["held_back"] < first["kl"]["held_back"]
    assert last["kl"]["other"] == pytest.approx(tiny.plain_kl_and_top1(loaded, trained)[0], rel=1e-3)
    assert sum(weight.nbytes for weight in loaded.parameters()) == stored_bytes(run)
    assert loaded.config.zssvd["format_version"] == 5
    assert "<h2>Bits</h2>" in (run / "report.html").read_text()
    tiny.zssvd("export", f"--ckpt_path={run}/checkpoints/last.ckpt", f"--output={tmp_path}/stock", "--dense")
    stock = AutoModelForCausalLM.from_pretrained(tmp_path / "stock")
    torch.testing.assert_close(stock(SCORED).logits, loaded(SCORED).logits, atol=1e-4, rtol=1e-4)


def test_a_pass_that_raises_the_kl_is_undone(fit):
    run = fit(*MIXED, "--model.correction.rate=1", "--data.calibration_windows=8", "--model.export=last")
    assert [row["undone"] for row in tiny.results_of(run)["iterations"]] == [False, True]
    assert "held-out KL" in tiny.results_of(run)["notices"][0]
    torch.testing.assert_close(tiny.checkpoint_tensors(run), tiny.checkpoint_tensors(run, "iteration-000.ckpt"))


@pytest.mark.slow
@pytest.mark.parametrize("architecture", ["llama", "qwen2", "gemma3_text", "gpt2"])
def test_a_size_in_bytes_takes_in_the_tables(architecture, tokenizer, tmp_path):
    dense = tiny.make_model(architecture, initializer_range=0.2)
    tied = dense.lm_head.weight is dense.get_input_embeddings().weight
    size = sum(w.nbytes if w.ndim == 1 or "wpe" in n else w.numel() * 5 // 8 for n, w in dense.named_parameters())
    options = {"seq_len": 32, "calibration_windows": 6, "batch_size": 6, "evaluation_windows": 5, "target_bytes": size}
    returned = zssvd_pl.compress(
        dense, tokenizer, [tiny.TEXT], recipe="mixed", output_dir=tmp_path, evaluation=[[tiny.OTHER_TEXT]], **options
    )
    results, loaded = tiny.results_of(tmp_path), zssvd_pl.load(tmp_path / "model")
    assert 0.98 * size < stored_bytes(tmp_path) == results["sizes"]["model_bytes"] <= size
    assert [layer["block"] for layer in results["layers"]].count(None) == 2 - tied
    reported = results["iterations"][results["exported_iteration"]]["kl"]["text"]
    loaded.save_pretrained(tmp_path / "again")
    for model in (returned, loaded, zssvd_pl.load(tmp_path / "again")):
        assert tiny.plain_kl_and_top1(model, dense)[0] == pytest.approx(reported, rel=1e-3)
        assert sum(weight.nbytes for weight in model.parameters()) == stored_bytes(tmp_path)
        assert (model.lm_head.weight is model.get_input_embeddings().weight) == tied
    assert loaded.half()(SCORED).logits.dtype == torch.float16


def test_tables_stay_dense_in_a_model_that_reads_their_weights(trained):
    assert [t.name for t in find_structure(trained, embeddings=True).targets if not t.block] == ["model.embed_tokens"]
    assert all(t.block for t in find_structure(trained, exclude=["embed_tokens"], embeddings=True).targets)
    structure = find_structure(tiny.make_mamba(), embeddings=True)  # it casts to the dtype of its head's weight
    assert all(target.block for target in structure.targets)
    assert "outside their own layer" in structure.notices[-1]


def test_the_cost_of_the_embeddings_predicts_its_kl(trained, tokenizer, tmp_path, monkeypatch):
    costs = []
    encode = zssvd_pl.Packed.encode

    def watch(self, jobs, dtype):
        encoded = encode(self, jobs, dtype)
        for (layout, matrices, hessians), tensors in zip(jobs, encoded, strict=True):
            error = hessians.output.multiply((layout.product(tensors) - matrices[0]).T).T
            costs.append(float(hessians.input.multiply(error).square().sum()) / 2)
        return encoded

    monkeypatch.setattr(zssvd_pl.Packed, "encode", watch)
    storage = zssvd_pl.Packed(min_bits=4, max_bits=4, factors=False)
    options = {"seq_len": 32, "calibration_windows": 30, "batch_size": 30, "iterations": 0, "output_dir": tmp_path}
    options["pipeline"] = zssvd_pl.Basic()
    zssvd_pl.compress(trained, tokenizer, [tiny.TEXT], recipe="mixed", storage=storage, target_bytes="1MB", **options)
    assert sum(tiny.results_of(tmp_path)["expected_loss"].values()) == pytest.approx(sum(costs), rel=0.5)
    assert "<h2>Where the KL comes from</h2>" in (tmp_path / "report.html").read_text()
    assert 0.5 < sum(costs) / tiny.results_of(tmp_path)["iterations"][0]["kl"]["held_back"] < 2


@pytest.mark.parametrize(
    ("argument", "words"),
    [
        ("--model.bits_per_weight=0.05", "--model.bits_per_weight 0.05 cannot be reached"),
        ("--model.bits_per_weight=-1", "above 0"),
        ("--model.storage.min_bits=1", "from 2 to 8"),
        ("--model.selection=ZeroSum", "RankAndBits"),
        ("--model.correction.judge=accuracy", "judge"),
    ],
)
def test_bad_settings(fit, refused, argument, words):
    assert words in refused(fit, *MIXED, argument)


@pytest.mark.slow
def test_int4_is_written_for_plain_transformers(fit, refused, finished, tmp_path):
    def export(run):
        options = ["--format=compressed-tensors", f"--output={tmp_path}/stock"]
        tiny.zssvd("export", f"--ckpt_path={run}/checkpoints/last.ckpt", *options)

    assert "--config int4" in refused(export, finished)
    run = fit(
        *MIXED, "--config=int4", "--model.bits_per_weight=6", "--data.calibration_windows=8", "--model.export=last"
    )
    assert {(layer["rank"], layer["bits"]) for layer in tiny.results_of(run)["layers"]} == {(None, 4)}
    export(run)
    assert tiny.tensors_of(tmp_path / "stock")["model.layers.0.mlp.up_proj.weight_packed"].nbytes == 80 * 32 // 2
    with torch.no_grad():
        stock, own = AutoModelForCausalLM.from_pretrained(tmp_path / "stock"), zssvd_pl.load(run / "model")
        torch.testing.assert_close(stock(SCORED).logits, own(SCORED).logits, atol=1e-4, rtol=1e-4)
    again = fit(f"--model.name_or_path={tmp_path}/stock", "--trainer.max_epochs=0", name="from int4")  # as a source
    assert tiny.results_of(again)["dense"]["other"] == pytest.approx(tiny.perplexities(run)[-1], rel=1e-4)
    assert tiny.plain_perplexity(zssvd_pl.load(again / "model")) == pytest.approx(tiny.perplexities(again)[0], rel=1e-4)


@pytest.mark.slow
def test_an_unreachable_kl_does_not_advise_the_recipe_in_use(fit, refused):
    line = refused(fit, *MIXED, "--model.max_kl=1e-9", "--data.calibration_windows=2", "--data.generated_share=0")
    assert "more bits" in line and "mixed" not in line


def test_each_statistic_is_read_once_for_each_use_and_distillation_reads_none(fit, monkeypatch):
    reads, group = collections.Counter(), TensorCache.group
    monkeypatch.setattr(TensorCache, "group", lambda self, key, *a: reads.update([key]) or group(self, key, *a))
    plain = "--model.pipeline=Basic", "--model.whitening.sinks=false"  # with sinks, no two layers share a root
    fit(*MIXED, *plain, "--data.calibration_windows=2", "--data.generated_share=0")
    assert {count for key, count in reads.items() if "covariance" in key} == {2}  # for the costs, and to round
