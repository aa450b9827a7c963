"""What the format cannot hold is refused before any weight is read, and what is written loads again."""

import importlib.util
import json

import pytest
import torch
from compressed_tensors.compressors.pack_quantized.helpers import unpack_from_int32
from transformers import AutoModelForCausalLM, AutoModelForImageTextToText

import zssvd_pl
from tests import tiny
from tests.export.stock import VLLM, source
from tests.model import families
from zssvd_pl.model.dense import SourceModel

INT4 = ["--config=mixed", "--config=int4", *VLLM[1:]]
SMALL_GROUPS = "--model.storage.group_size=16"
ALL_WIDTHS = "--model.storage.all_widths=true"
QUICK = ["llama", "qwen3_moe", "gemma3"]
OTHERS = ["mistral", "qwen2", "qwen3", "gemma2", "gemma3_text", "phi3", "opt", "gpt_neox", "granite", "llava"]
OTHERS += ["mixtral", "qwen2_moe", "olmoe", "glm4_moe", "deepseek_v3", "qwen3_next", "qwen2_5_vl", "qwen3_vl"]


@pytest.fixture
def no_weights(monkeypatch):
    monkeypatch.setattr(SourceModel, "model", property(lambda _: pytest.fail("read the weights")))


@torch.no_grad()
def assert_loads_alike(run, family="llama"):
    kind = AutoModelForImageTextToText if family in families.VISION else AutoModelForCausalLM
    inputs = families.about_an_image(family, 0) if family in families.VISION else {"input_ids": tiny.SAMPLE_IDS}
    stock, own = kind.from_pretrained(run / "vllm"), zssvd_pl.load(run / "model")
    torch.testing.assert_close(stock(**inputs).logits, own(**inputs).logits, atol=2e-3, rtol=1e-3)


def forms_of(run):
    return json.loads((run / "model/config.json").read_text())["zssvd"]["layers"]


@pytest.mark.parametrize(
    ("family", "options", "words"),
    [
        ("falcon", VLLM, "--model.format null"),
        ("gpt_oss", VLLM, "--model.format null"),
        ("mixtral", [*INT4, SMALL_GROUPS], "--config vllm"),
        ("llama", INT4, "group_size that divides"),
        ("llama", [*VLLM, "--model.exclude=[k_proj]"], "include both or exclude both"),
        ("qwen3_moe", [*VLLM, "--model.exclude=[down_proj]"], "include all or none"),
        ("llama", [*VLLM, "--model.bits_per_weight=3.5"], "all_widths"),
    ],
)
def test_refusals_come_at_the_start(family, options, words, fit, refused, no_weights, tmp_path):
    assert words in refused(fit, *options, source(family, tmp_path))


def test_a_missing_library_is_named_at_the_start(fit, refused, no_weights, monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name, *a: None if name == "compressed_tensors" else find(name, *a)
    )
    assert "pip install compressed-tensors" in refused(fit, *VLLM)


@pytest.mark.parametrize("family", [*QUICK, *(pytest.param(own, marks=pytest.mark.slow) for own in OTHERS)])
def test_what_is_written_loads_again(family, fit, tmp_path, capsys):
    size = "--model.bits_per_weight=" + ("5.6" if family in families.EXPERTS else "6.5")
    run = fit(*VLLM, size, source(family, tmp_path))
    assert f"vllm serve {run}/vllm" in capsys.readouterr().err
    assert_loads_alike(run, family)
    assert family not in QUICK or any(form["column_scales"] for form in forms_of(run).values())


@pytest.mark.parametrize("bits", [3.9, 6.5])
def test_all_widths_with_joined_layers_alike_and_the_size_as_written(bits, fit, tmp_path):
    own = [f"--model.bits_per_weight={bits}", "--trainer.max_epochs=1", "--model.correction.skip_below=0"]
    run = fit(*VLLM, ALL_WIDTHS, *own, "--model.export=last")
    forms, tensors = forms_of(run), tiny.tensors_of(run / "vllm")
    assert {form["bits"] for form in forms.values()} - {4, 8}
    for name, form in forms.items():
        assert form == forms[name.replace("k_proj", "q_proj").replace("v_proj", "q_proj").replace("gate_", "up_")]
    weights = sum(int(shape.prod()) for name, shape in tensors.items() if name.endswith("weight_shape"))
    assert bits - 0.2 < 8 * sum(part.nbytes for name, part in tensors.items() if "_proj" in name) / weights <= bits
    assert_loads_alike(run)
    tiny.zssvd(
        "export",
        f"--ckpt_path={run}/checkpoints/last.ckpt",
        f"--output={tmp_path}/again",
        "--format=compressed-tensors",
    )
    torch.testing.assert_close(tiny.tensors_of(tmp_path / "again"), tensors)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "packed"), [("qwen2", True), ("llama", False)])
def test_a_size_in_bytes_takes_in_a_head_that_is_not_tied(family, packed, fit, tmp_path):
    run = fit(
        *VLLM, source(family, tmp_path), "--model.bits_per_weight=null", f"--model.target_bytes={51000 + 8000 * packed}"
    )
    tensors = tiny.tensors_of(run / "vllm")
    assert ("lm_head.weight_packed" in tensors) == packed and "model.embed_tokens.weight" in tensors
    assert sum(part.nbytes for part in tensors.values()) <= 51000 + 8000 * packed
    assert_loads_alike(run)


@pytest.mark.slow
def test_experts_may_stay_dense(fit, tmp_path):
    run = fit(*INT4, SMALL_GROUPS, source("mixtral", tmp_path), "--model.exclude=[experts]")
    written, dense = (
        {k: v for k, v in tiny.tensors_of(f).items() if "experts" in k} for f in (run / "vllm", tmp_path / "source")
    )
    torch.testing.assert_close(written, dense, rtol=0, atol=0)
    (group,) = json.loads((run / "vllm/config.json").read_text())["quantization_config"]["config_groups"].values()
    assert len(written) == 24 and sorted(group["targets"]) == sorted(forms_of(run))


def test_what_transformers_would_misread_fails_there(fit, tmp_path):
    run = fit(*VLLM, source("qwen3_moe", tmp_path), "--model.include=[experts]", "--model.bits_per_weight=7.6")
    assert {form["bits"] for form in forms_of(run).values()} == {4, 8}
    with pytest.raises((RuntimeError, AssertionError)):
        AutoModelForCausalLM.from_pretrained(run / "vllm")


@torch.no_grad()
@pytest.mark.slow
def test_gpt2_is_written_with_its_outputs_as_rows(fit, tmp_path):
    with torch.enable_grad():
        run = fit(*VLLM, source("gpt2", tmp_path))
    tensors, stock = tiny.tensors_of(run / "vllm"), AutoModelForCausalLM.from_pretrained(tmp_path / "source")
    for name, form in forms_of(run).items():
        shape, bits = tensors[f"{name}.weight_shape"].tolist(), form["bits"]
        codes, scale = (
            unpack_from_int32(tensors[f"{name}.weight_packed"], bits, shape).float(),
            tensors[f"{name}.weight_scale"],
        )
        if not form["symmetric"]:
            zero = unpack_from_int32(tensors[f"{name}.weight_zero_point"], bits, scale.shape, packed_dim=0)
            codes -= zero.repeat_interleave(form["group"], 1)
        tensors[f"{name}.weight"] = (codes * scale.repeat_interleave(form["group"], 1)).T
    stock.load_state_dict(tensors, strict=False)
    own = zssvd_pl.load(run / "model")
    torch.testing.assert_close(stock(tiny.SAMPLE_IDS).logits, own(tiny.SAMPLE_IDS).logits, atol=1e-3, rtol=1e-3)
