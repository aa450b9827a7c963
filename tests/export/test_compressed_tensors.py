"""What the format cannot hold is refused before any weight is read, and what is written loads again."""

import json
import re
import sys

import pytest
import torch
import transformers
from compressed_tensors.compressors.pack_quantized.helpers import unpack_from_int32
from compressed_tensors.quantization import QuantizationConfig
from safetensors.torch import save_file
from transformers import AutoModelForCausalLM, AutoModelForImageTextToText

import zssvd_pl
from tests import tiny
from tests.export.stock import TODAYS, VLLM, source, todays
from tests.model import families
from tests.tiers import tiered
from zssvd_pl.compression.state.checkpoint_format import read_checkpoint, snapshot_of
from zssvd_pl.export.compressed_tensors.reading import WrittenFolder
from zssvd_pl.export.fold_scales import CompressedLayers, Folding
from zssvd_pl.model.source.dense import SourceModel
from zssvd_pl.model.structure.targets import find_structure, stock_weight

INT4 = ["--config=mixed", "--config=int4", *VLLM[1:]]
SMALL_GROUPS = "--model.storage.group_size=16"
REQUIRED = "--model.require_format=true"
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


@torch.no_grad()
def assert_unpacks_alike(run, stock_folder, transposed=False):
    """For what transformers cannot load: the library unpacks the tensors, which then replace the source's."""
    tensors = {name: tensor.clone() for name, tensor in tiny.tensors_of(run / "vllm").items()}
    for name, scheme in schemes_of(run).items():
        shape, bits, scale = (
            tensors.pop(f"{name}.weight_shape").tolist(),
            scheme["bits"],
            tensors.pop(f"{name}.weight_scale"),
        )
        codes = unpack_from_int32(tensors.pop(f"{name}.weight_packed"), bits, shape).float()
        if not scheme.get("symmetric"):
            zero = unpack_from_int32(tensors.pop(f"{name}.weight_zero_point"), bits, scale.shape, packed_dim=0)
            codes -= zero.repeat_interleave(scheme["group"], 1)
        weight = codes * scale.repeat_interleave(scheme["group"], 1)
        tensors[f"{name}.weight"] = weight.T.contiguous() if transposed else weight
    (stock_folder / "model.safetensors").unlink()
    save_file(tensors, stock_folder / "model.safetensors", {"format": "pt"})
    stock, own = AutoModelForCausalLM.from_pretrained(stock_folder), zssvd_pl.load(run / "model")
    torch.testing.assert_close(stock(tiny.SAMPLE_IDS).logits, own(tiny.SAMPLE_IDS).logits, atol=1e-3, rtol=1e-3)


def layers_of(run, folder):
    return CompressedLayers(SourceModel(str(folder)).model, snapshot_of(read_checkpoint(run / "checkpoints/last.ckpt")))


def schemes_of(run):
    return json.loads((run / "model/config.json").read_text())["zssvd"]["layers"]


@pytest.mark.parametrize(
    ("family", "options", "words"),
    [
        ("falcon", VLLM, "--model.format null"),
        ("gpt_oss", VLLM, "--model.format null"),
        ("mixtral", [*INT4, SMALL_GROUPS, REQUIRED], "--config vllm"),
        ("llama", [*INT4, REQUIRED], "group_size that divides"),
        ("llama", [*VLLM, "--model.exclude=[k_proj]"], "include both or exclude both"),
        ("qwen3_moe", [*VLLM, "--model.exclude=[down_proj]"], "include all or none"),
        ("llama", [*VLLM, "--model.bits_per_weight=3.5"], "all_widths"),
    ],
)
def test_refusals_come_at_the_start(family, options, words, fit, refused, no_weights, tmp_path):
    assert words in refused(fit, *options, source(family, tmp_path))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "options"), [("mixtral", [SMALL_GROUPS]), ("falcon", [SMALL_GROUPS]), ("llama", [])]
)
def test_int4_goes_on_without_a_format_that_cannot_hold_the_model(family, options, fit, tmp_path):
    run = fit(*INT4, *options, source(family, tmp_path))
    assert {scheme["bits"] for scheme in schemes_of(run).values()} == {4} and not (run / "vllm").exists()
    assert "not written as compressed-tensors" in str(tiny.results_of(run)["notices"])
    tiny.zssvd("fit", "--ckpt_path", run / "checkpoints/last.ckpt")


def test_the_settings_need_no_library_and_are_those_that_it_would_write(fit, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        for name in [name for name in sys.modules if name.startswith("compressed_tensors")]:
            patch.setitem(sys.modules, name, None)
        run = fit(*VLLM, source("qwen3_moe", tmp_path), "--model.bits_per_weight=5.6")
    transformers.utils.is_compressed_tensors_available.cache_clear()
    settings = json.loads((run / "vllm/config.json").read_text())["quantization_config"]
    assert QuantizationConfig(**settings).model_dump(mode="json").items() >= settings.items()
    (pattern,) = (
        target[3:] for group in settings["config_groups"].values() for target in group["targets"] if "experts" in target
    )
    stacks = ("model", "model.language_model", "mtp", "model.mtp")
    assert [bool(re.match(pattern, f"{stack}.layers.0.mlp.experts.0.up_proj")) for stack in stacks] == [
        True,
        True,
        False,
        False,
    ]


@pytest.mark.parametrize("family", tiered(QUICK + OTHERS, quick=QUICK, ci=["phi3", "gpt_neox", "deepseek_v3"]))
def test_what_is_written_loads_again(family, fit, tmp_path, capsys):
    size = "--model.bits_per_weight=" + ("5.6" if family in families.EXPERTS else "6.5")
    run = fit(*VLLM, size, source(family, tmp_path))
    assert f"vllm serve {run}/vllm" in capsys.readouterr().err
    assert_loads_alike(run, family)
    assert family not in QUICK or any(scheme["column_scales"] for scheme in schemes_of(run).values())


@pytest.mark.slow
def test_layers_that_vllm_cannot_load_stop_a_new_run_but_a_stored_one_opens(fit, refused, monkeypatch, tmp_path):
    options = [*VLLM, *todays("jamba", tmp_path / "source", torch.float32), "--model.exclude=[]"]
    assert "--model.exclude '[mamba]'" in refused(fit, *options) and not (tmp_path / "run/checkpoints").exists()
    with monkeypatch.context() as earlier:
        earlier.setattr("zssvd_pl.export.planning.require_accepted", lambda *_: None)
        run = fit(*options)
    tiny.zssvd("export", f"--ckpt_path={run}/checkpoints/last.ckpt", f"--output={tmp_path}/opened")
    tiny.zssvd("fit", f"--ckpt_path={run}/checkpoints/last.ckpt", "--model.accept=unloadable")
    assert any("vLLM cannot load" in notice for notice in tiny.results_of(run)["notices"])


@pytest.mark.slow
@pytest.mark.parametrize("family", tiered(TODAYS, ci=["qwen3_5", "gemma4_text moe", "nemotron_h", "jamba"]))
@torch.no_grad()
def test_todays_families_compute_what_was_scored_with_their_scales_folded(family, fit, tmp_path):
    """transformers cannot load the packed experts of most, so the tensors are unpacked into the source."""
    with torch.enable_grad():
        run = fit(*VLLM, *todays(family, tmp_path / "source", torch.float32), "--model.bits_per_weight=5.6")
    assert any(scheme["column_scales"] for scheme in schemes_of(run).values())
    own = zssvd_pl.load(run / "model", exact=True)
    layers = layers_of(run, tmp_path / "source")
    folding = Folding.of(
        layers.model, [t for t in find_structure(layers.model).targets if t.name in layers.names], within_experts=False
    )
    written = WrittenFolder(run / "vllm", layers, folding)
    for name in [*layers.names, *folding.offsets]:
        (*rows,), bias = written.read(name)
        scheme = layers.layout(name).scheme if name in layers.names else None
        stock_weight(layers.model, name, scheme and scheme.slice).copy_(torch.cat(rows) - folding.offsets.get(name, 0))
        if bias is not None:
            layers.model.get_submodule(name).bias.copy_(bias)
    torch.testing.assert_close(layers.model(tiny.SAMPLE_IDS).logits, own(tiny.SAMPLE_IDS).logits, atol=2e-3, rtol=1e-3)


def test_a_checkpoint_from_before_a_family_had_column_scales_is_still_written(fit, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Folding, "probed", classmethod(lambda cls, *_: cls({}, {})))
        run = fit(*VLLM, source("gpt_neox", tmp_path))
    assert not any(scheme["column_scales"] for scheme in schemes_of(run).values())
    tiny.zssvd(
        "export",
        f"--ckpt_path={run}/checkpoints/last.ckpt",
        f"--output={tmp_path}/again",
        "--format=compressed-tensors",
    )
    torch.testing.assert_close(tiny.tensors_of(tmp_path / "again"), tiny.tensors_of(run / "vllm"))


@pytest.mark.slow
@pytest.mark.parametrize("bits", [3.9, 6.5])
@pytest.mark.usefixtures("never_undone")
def test_all_widths_with_joined_layers_alike_and_the_size_as_written(bits, fit, tmp_path):
    own = [f"--model.bits_per_weight={bits}", "--trainer.max_epochs=1", "--model.correction.skip_below=0"]
    run = fit(*VLLM, ALL_WIDTHS, *own, "--model.export=last")
    schemes, tensors = schemes_of(run), tiny.tensors_of(run / "vllm")
    assert {scheme["bits"] for scheme in schemes.values()} - {4, 8}
    for name, scheme in schemes.items():
        assert scheme == schemes[name.replace("k_proj", "q_proj").replace("v_proj", "q_proj").replace("gate_", "up_")]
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
    assert len(written) == 24 and sorted(group["targets"]) == sorted(schemes_of(run))
    with pytest.raises(
        ValueError, match="only_vllm"
    ):  # transformers takes all experts of such a checkpoint to be packed
        AutoModelForCausalLM.from_pretrained(run / "vllm")
    assert_unpacks_alike(run, tmp_path / "source")


def test_what_transformers_would_misread_fails_there(fit, tmp_path):
    run = fit(*VLLM, source("qwen3_moe", tmp_path), "--model.include=[experts]", "--model.bits_per_weight=7.6")
    assert {scheme["bits"] for scheme in schemes_of(run).values()} == {4, 8}
    with pytest.raises(ValueError, match="only_vllm"):
        AutoModelForCausalLM.from_pretrained(run / "vllm")


@pytest.mark.slow
def test_gpt2_is_written_with_its_outputs_as_rows(fit, tmp_path):
    run = fit(*VLLM, source("gpt2", tmp_path))
    assert_unpacks_alike(run, tmp_path / "source", transposed=True)
    with pytest.raises((RuntimeError, ValueError, AttributeError)):  # rather than fill the blocks with random numbers
        AutoModelForCausalLM.from_pretrained(run / "vllm")
