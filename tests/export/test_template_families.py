"""The families that are written from the converter's template, with the real converter and in the real llama.cpp."""

import json
import shutil
import subprocess
import sys

import gguf
import peft
import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file

import zssvd_pl
from benchmarks.models import SMOLLM2
from tests import tiny
from tests.export import ggufs, templated
from tests.export.test_llama_cpp import distance, llama  # noqa: F401
from tests.tiers import tiered
from zssvd_pl.export.gguf.template.rows import RowIndex
from zssvd_pl.model.source.dense import SourceModel
from zssvd_pl.model.source.gguf.files import GGUFFiles

# ruff: noqa: F811
pytestmark = pytest.mark.slow
ONE_SHOT = ["--model.bits_per_weight=6", "--trainer.max_epochs=0"]


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    return templated.lenient_converter(tmp_path_factory.mktemp("llama.cpp") / "checkout")


@pytest.fixture
def fit(checkout, tmp_path):
    return lambda source, *more: templated.fit(source, tmp_path / "run", f"--model.gguf_template={checkout}", *more)


def unpacked_distance(llama, run):
    """llama.cpp rounds the inputs of quantized products to 8 bits, so the sharp test is of the file unpacked."""
    plain = ggufs.rewritten(run / "model.gguf", run / "plain.gguf", unpack=True)
    return distance(llama, plain, zssvd_pl.load(run / "model", dtype=torch.float32))


def converted(checkout, source):
    """By the converter alone."""
    command = [sys.executable, checkout / "convert_hf_to_gguf.py", source, "--outfile", source.with_suffix(".gguf")]
    subprocess.run([*command, "--outtype", "bf16"], check=True, capture_output=True)
    return source.with_suffix(".gguf")


@pytest.mark.parametrize("family", tiered(templated.FAMILIES, ci=["qwen3_5", "gpt_oss", "nemotron_h moe", "gpt_neox"]))
def test_llama_cpp_gives_the_logits_that_were_scored(family, fit, llama, tmp_path):
    dense = templated.make_model(family)
    size = int(0.7 * sum(weight.numel() for name, weight in dense.named_parameters() if "vis" not in name)) + 60_000
    run = fit(
        templated.save(family, tmp_path / "source", dense),
        f"--model.target_bytes={size}",
        *ONE_SHOT[1:],
        "--model.storage.annealing=4",
    )
    file, small = run / "model.gguf", zssvd_pl.load(run / "model", dtype=torch.float32)
    assert 0.9 * size < file.stat().st_size <= size and unpacked_distance(llama, run) < 5e-3
    assert distance(llama, file, small) < distance(llama, file, dense.float()) / 2
    schemes = small.config.zssvd["layers"]
    assert any(scheme["column_scales"] for scheme in schemes.values())
    assert any("column_order" in scheme for scheme in schemes.values()) == family.startswith("qwen3_5")
    if sees := "vision_config" in templated.FAMILIES[family]:
        assert ggufs.header(run / "mmproj-model.gguf")["clip.has_vision_encoder"]
    assert ("FROM ./mmproj-model.gguf" in (run / "Modelfile").read_text()) == sees


def test_the_docs_list_them():
    page = (templated.ROOT / "docs/gguf.md").read_text()
    assert not [family for family in templated.FAMILIES if f"`{family.split()[0]}`" not in page]


def test_experts_that_the_converter_misreads_are_refused(fit, refused, tmp_path):
    source = templated.save("qwen3_vl_moe", tmp_path / "source")
    templated.make_model("qwen3_vl_moe").save_pretrained(source)
    assert "_exps.weight transposed" in refused(fit, source, *ONE_SHOT)


def test_a_swapped_row_order_is_caught(fit, llama, tmp_path, monkeypatch):
    """The read-back goes by the same match, so only llama.cpp can tell."""
    place = RowIndex.place

    def in_the_models_order(index, tensor):
        found = place(index, tensor)
        return found._replace(pieces=[piece._replace(places=piece.places.sort().values) for piece in found.pieces])

    monkeypatch.setattr(RowIndex, "place", in_the_models_order)
    assert unpacked_distance(llama, fit(templated.save("smollm3", tmp_path / "source"), *ONE_SHOT)) > 0.05


def test_the_recipe_as_it_ships_with_reordered_columns_and_in_parts(checkout, llama, tmp_path):
    model = templated.make_model("qwen3_5_moe_text")
    model.lm_head.weight.data *= 24  # so that distillation is not left out as needless
    source, run = templated.save("qwen3_5_moe_text", tmp_path / "source", model), tmp_path / "run"
    (tmp_path / "text.txt").write_text(tiny.TEXT, encoding="utf-8")
    options = [f"--model.name_or_path={source}", f"--model.gguf_template={checkout}", "--model.bits_per_weight=4.6"]
    options += [f"--data.calibration={tmp_path}/text.txt", "--data.seq_len=32", "--data.calibration_windows=8"]
    options += ["--model.gguf_split_size=300kB", "--model.export=last", f"--trainer.default_root_dir={run}"]
    tiny.zssvd("fit", "--config=gguf", *options, "--trainer.accelerator=cpu", "--data.prompts=[]")
    results, parts = tiny.results_of(run), sorted(run.glob("model-*.gguf"))
    assert len(results["iterations"]) == 2 and "left out" not in str(results["notices"]) and len(parts) > 2
    small = zssvd_pl.load(run / "model", dtype=torch.float32)
    assert distance(llama, parts[0], small) < distance(llama, parts[0], model.float()) / 2


@pytest.mark.release
def test_a_file_that_the_converter_wrote_serves_with_latent_attention_and_further_layers(checkout, llama, tmp_path):
    model = templated.make_model("glm4_moe_lite", num_hidden_layers=3, kv_lora_rank=512)
    source = templated.save("glm4_moe_lite", tmp_path / "source", model)
    config = json.loads((source / "config.json").read_text())
    config |= {"num_hidden_layers": 2, "num_nextn_predict_layers": 1, "mlp_layer_types": config["mlp_layer_types"][:2]}
    (source / "config.json").write_text(json.dumps(config | {"scoring_func": "sigmoid"}))
    further = {f"model.layers.2.{name}.weight": torch.rand(128) for name in ("enorm", "hnorm")}
    further["model.layers.2.eh_proj.weight"] = torch.randn(128, 256)
    save_file(load_file(source / "model.safetensors") | further, source / "model.safetensors", {"format": "pt"})
    runs = [
        templated.fit(source, tmp_path / name, f"--model.gguf_template={template}", *ONE_SHOT)
        for name, template in (("by file", converted(checkout, source)), ("by converter", checkout))
    ]
    by_file, by_converter = (GGUFFiles(run / "model.gguf").tensors for run in runs)
    assert {n: t.data.tobytes() for n, t in by_file.items()} == {n: t.data.tobytes() for n, t in by_converter.items()}
    assert {by_file[f"blk.{block}.attn_{part}_b.weight"].kind for block in range(3) for part in "kv"} == {"Q8_0"}
    assert unpacked_distance(llama, runs[0]) < 0.01  # Q8_0 is all that the scores leave out


def test_with_nothing_compressed_it_is_the_converters_file_and_splits_text_as_published(download, llama, tmp_path):
    source = tmp_path / "Acorn-Chat"
    templated.make_model("granitemoe", vocab_size=49152, hidden_size=32).save_pretrained(source)
    for file in ("tokenizer.json", "tokenizer_config.json"):
        shutil.copyfile(transformers.utils.cached_file(download(SMOLLM2), file), source / file)
    loaded = SourceModel(str(source))
    assert loaded.model  # a template is matched with the weights
    ggufs.write_dense(loaded, tmp_path / "ours.gguf", gguf_template=str(templated.CONVERTER))
    ours, theirs = (GGUFFiles(file) for file in (tmp_path / "ours.gguf", converted(templated.CONVERTER, source)))
    assert {n: t.data.tobytes() for n, t in ours.tensors.items()} == {
        n: t.data.tobytes() for n, t in theirs.tensors.items()
    }
    assert ours.settings() == theirs.settings() and ours.get("general.name") == "Acorn Chat"
    assert ours.get("tokenizer.ggml.pre") == "smollm"


def test_an_adapter_is_merged_for_the_converter(fit, llama, tmp_path):
    base = transformers.AutoModelForCausalLM.from_pretrained(templated.save("granite", tmp_path / "base"))
    adapter = peft.get_peft_model(base, peft.LoraConfig(target_modules=["q_proj"], init_lora_weights=False))
    adapter.save_pretrained(tmp_path / "adapter")
    run = fit(tmp_path / "adapter", *ONE_SHOT)
    assert unpacked_distance(llama, run) < 5e-3 and "stay dense" not in str(tiny.results_of(run)["notices"])
    assert gguf.GGUFReader(run / "model.gguf").fields["general.architecture"].contents() == "granite"


def test_the_converter_runs_no_code_of_the_models_and_its_failure_is_one_line(fit, refused, tmp_path):
    source = templated.save("glm4", tmp_path / "source")  # for which it asks to
    (source / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    settings = json.loads((source / "tokenizer_config.json").read_text())
    (source / "tokenizer_config.json").write_text(
        json.dumps(settings | {"auto_map": {"AutoTokenizer": ["own.Own", "own.Own"]}})
    )
    line = refused(fit, source, *ONE_SHOT, f"--model.gguf_template={templated.CONVERTER}")
    assert "converter fails" in line and "pre-tokenizer was not recognized" in line and not (tmp_path / "ran").exists()
