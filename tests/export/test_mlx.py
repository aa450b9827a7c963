"""Folders for MLX, in the real mlx-lm."""

import json

import numpy
import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file

import zssvd_pl
from tests import tiny
from tests.export import templated
from tests.export.test_compressed_tensors import no_weights, schemes_of  # noqa: F401
from tests.model import families
from tests.tiers import tiered
from zssvd_pl.export.mlx.families import WRITTEN, mlx_family

mlx_lm, mx = pytest.importorskip("mlx_lm"), pytest.importorskip("mlx.core")

MLX = ["--config=mlx", "--model.retention=null", "--data.calibration_windows=4", "--data.generated_share=0"]
MLX += ["--trainer.max_epochs=0", "--data.evaluation=[]", "--model.storage.annealing=0"]
IDS = torch.arange(5, 245, 12)[None]  # longer than the sliding windows
_WIDE = {"hidden_size": 64, "intermediate_size": 96, "moe_intermediate_size": 32, "shared_expert_intermediate_size": 32}
_ROPES = {
    "default": {},
    "linear": {"factor": 2.0},
    "llama3": {"factor": 8.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0, "original_max_position_embeddings": 16},
    "yarn": {"factor": 4.0, "original_max_position_embeddings": 32},
    "longrope": {"short_factor": [1.0] * 8, "long_factor": [1.0] * 8, "original_max_position_embeddings": 128},
}


def source(family, folder, rope="default", dtype=torch.float32, **changes):
    """With a base of RoPE that is no family's default. Gives the options that name it, and a size."""
    known = families.TEXT | families.VISION | families.VARIANTS
    changes |= {"sliding_window": None} if family == "mistral" else {}
    settings = known.get(family) or templated.FAMILIES[family]
    text = settings.get("text_config", settings)
    changes |= {key: value for key, value in _WIDE.items() if key in text and family in known}
    changes |= {key: 32 for key in ("linear_key_head_dim", "linear_value_head_dim") if key in text}
    angles = {"rope_type": rope, "rope_theta": 50.0, **_ROPES[rope]}
    if family.startswith("gemma3"):
        local = {"rope_type": "default", "rope_theta": 20.0}
        changes |= {"rope_parameters": {"full_attention": angles, "sliding_attention": local}, "sliding_window": 8}
        changes |= {"layer_types": ["sliding_attention", "full_attention"]}
    elif family != "gpt2":
        changes["rope_parameters"] = text.get("rope_parameters", {}) | angles
    if "text_config" in settings:
        changes = {"text_config": text | changes}
    model = (families.make if family in known else templated.make_model)(family, **changes).float()
    for name, weight in model.named_parameters():
        if weight.ndim == 1 and name.endswith("weight"):
            weight.data.uniform_(0.3, 1.2)
    model.to(dtype).save_pretrained(folder / "source")
    tiny.make_tokenizer().save_pretrained(folder / "source")
    text_size = sum(weight.nbytes for name, weight in model.named_parameters() if "vis" not in name)
    return [f"--model.name_or_path={folder}/source", f"--model.target_bytes={text_size // dtype.itemsize * 8 // 10}"]


def in_mlx(folder):
    model, _ = mlx_lm.load(str(folder))
    return lambda ids: torch.from_numpy(numpy.array(model(mx.array(ids.numpy())).astype(mx.float32)))


@torch.no_grad()
def assert_loads_alike(run):
    right = zssvd_pl.load(run / "model", exact=True)(IDS).logits
    assert (in_mlx(run / "mlx")(IDS) - right).norm() < 1e-3 * right.norm()


@pytest.mark.parametrize(
    "family", tiered(WRITTEN, quick=["llama", "qwen3_moe"], ci=["phi3", "gpt2", "gemma3", "qwen3_5"])
)
def test_mlx_computes_what_was_scored(family, fit, tmp_path):
    options = source(family, tmp_path, (mlx_family(transformers.AutoConfig.for_model(family)).ropes or ["default"])[-1])
    run = fit(*MLX, *options)
    assert_loads_alike(run)
    schemes = schemes_of(run).values()
    assert len({(one["bits"], one["group"]) for one in schemes}) > 1 and any(one["column_scales"] for one in schemes)
    size = sum(tensor.nbytes for tensor in tiny.tensors_of(run / "mlx").values())
    assert size == tiny.results_of(run)["sizes"]["model_bytes"] <= int(options[1].partition("=")[2])


@pytest.mark.slow
@pytest.mark.parametrize("rope", ["linear", "llama3"])
def test_other_kinds_of_rope(rope, fit, tmp_path):
    assert_loads_alike(fit(*MLX, *source("llama", tmp_path, rope)))


@pytest.mark.slow
@pytest.mark.parametrize(("family", "dense"), [("mixtral", "experts"), ("gpt2", "c_proj"), ("qwen2", "k_proj")])
def test_layers_may_stay_dense(family, dense, fit, tmp_path):
    assert_loads_alike(fit(*MLX, source(family, tmp_path)[0], f"--model.exclude=[{dense}]"))


@pytest.mark.slow
@pytest.mark.usefixtures("never_undone")
def test_in_bfloat16_mlx_unpacks_the_distilled_weights_exactly_and_a_checkpoint_gives_the_same(fit, tmp_path, capsys):
    name = source("qwen2", tmp_path, dtype=torch.bfloat16)[0]
    weights = load_file(tmp_path / "source/model.safetensors")
    weights["model.layers.1.mlp.up_proj.weight"][:8] *= 16  # so that the channels' scales differ
    save_file(weights, tmp_path / "source/model.safetensors")
    (own := tmp_path / "source/config.json").write_text(json.dumps(json.loads(own.read_text()) | {"its_own": 1}))
    distil = ["--trainer.max_epochs=1", "--model.correction.skip_below=0", "--data.calibration_windows=64"]
    run = fit(*MLX, name, "--model.bits_per_weight=3.6", *distil, "--model.export=last", "--model.storage.annealing=4")
    assert f"mlx_lm.chat --model {run}/mlx" in capsys.readouterr().err
    assert json.loads((run / "mlx/config.json").read_text())["its_own"] == 1
    assert "library_name: mlx" in (run / "mlx/README.md").read_text()
    theirs, ours = mlx_lm.load(str(run / "mlx"))[0].layers[1].mlp, zssvd_pl.load(run / "model").model.layers[1].mlp
    between = ours.down_proj.layout.column_scales(ours.down_proj.stored())
    for role, rows in (("down_proj", 1.0), ("up_proj", between[:, None])):
        layer, scored = theirs[role], getattr(ours, role)
        grids = layer.scales.astype(mx.float32), layer.biases.astype(mx.float32), layer.group_size, layer.bits
        unpacked = torch.from_numpy(numpy.array(mx.dequantize(layer.weight, *grids)))
        torch.testing.assert_close(unpacked, scored.layout.coded_rows(scored.stored(), slice(None)) * rows)
    first, last = tiny.checkpoint_tensors(run, "iteration-000.ckpt"), tiny.checkpoint_tensors(run)
    changed = {name.rpartition(".")[2] for name in last if not torch.equal(first[name], last[name])}
    assert changed == {"weight_scale", "weight_offset", "input_scale"} and len(between.unique()) > 1
    tiny.zssvd("export", f"--ckpt_path={run}/checkpoints/last.ckpt", f"--output={tmp_path}/again", "--format=mlx")
    assert (tmp_path / "again/model.safetensors").read_bytes() == (run / "mlx/model.safetensors").read_bytes()


def test_transformers_is_never_given_the_folder(fit, refused, tmp_path):
    """Under mlx-lm's names it would find none of GPT-2's weights, and make up its own."""
    run = fit(*MLX, *source("gpt2", tmp_path))
    assert "quantized for MLX" in refused(tiny.zssvd, "generate", f"--model={run}/mlx", "--prompt=The")


@pytest.mark.parametrize(
    ("family", "changes", "options", "words"),
    [
        ("gpt_neox", {}, [], "not written for gpt_neox"),
        ("llama", {"hidden_act": "relu"}, [], "without its relu"),
        ("mixtral", {"rope": "linear"}, [], "without its linear RoPE"),
        ("mixtral", {}, ["--model.exclude=[slices.0.1]"], "all experts or none"),
        ("llama", {}, ["--model.storage=VLLM"], "--config mlx"),
    ],
)
def test_refusals_come_at_the_start(family, changes, options, words, fit, refused, no_weights, tmp_path):  # noqa: F811
    assert words in refused(fit, *MLX, *source(family, tmp_path, **changes), *options)
