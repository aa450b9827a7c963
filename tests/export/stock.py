"""Tiny models in the recipe vllm, wide enough for vLLM's groups."""

import torch
from safetensors.torch import save_file

from tests import tiny
from tests.export import templated
from tests.model import families

VLLM = ["--config=vllm", "--model.retention=null", "--model.bits_per_weight=6.5", "--data.calibration_windows=4"]
VLLM += ["--data.generated_share=0", "--trainer.max_epochs=0"]
TODAYS = [
    "qwen3_5",
    "qwen3_5_moe_text",
    "qwen3_next",
    "qwen3_vl_moe",
    "gemma4_text",
    "gemma4_text moe",
    "glm4_moe_lite",
]
TODAYS += ["deepseek_v2", "nemotron_h", "nemotron_h moe", "granitemoe", "granitemoehybrid", "lfm2", "lfm2_moe"]
TODAYS += ["mistral3", "falcon_h1", "jamba"]
_WIDE = {"hidden_size": 128, "intermediate_size": 192, "head_dim": 32}


def source(family, folder, dtype=torch.float32, wide=False):
    """Saves one whose norms are not all ones, and gives the option that names it."""
    settings = (families.TEXT | families.VISION)[family]
    changes = {key: 64 for key in ("moe_intermediate_size",) if key in settings} | (_WIDE if wide else {})
    changes = {"hidden_size": 128} if wide and family == "gpt2" else changes
    changes |= {"intermediate_size": 64} if family in ("mixtral", "olmoe") else {}
    if family in families.VISION:
        changes = {"text_config": settings["text_config"] | changes}
    model = families.make(family, **changes)
    for name, weight in model.named_parameters():
        if weight.ndim == 1 and not name.endswith("bias"):
            weight.data.uniform_(0.3, 1.5)
        elif wide:
            weight.data /= 2
    model.to(dtype).save_pretrained(folder / "source")
    if family == "gemma3":  # under its publisher's names, which are those that vLLM knows
        tensors = tiny.tensors_of(folder / "source").items()
        renamed = {key.replace("vision_tower.", "vision_tower.vision_model."): part.clone() for key, part in tensors}
        save_file(renamed, folder / "source/model.safetensors", {"format": "pt"})
    tiny.make_tokenizer().save_pretrained(folder / "source")
    return f"--model.name_or_path={folder}/source"


def todays(family, folder, dtype=torch.bfloat16):
    """The options for one of `TODAYS`."""
    templated.make_model(family).to(dtype).save_pretrained(folder)
    tiny.make_tokenizer().save_pretrained(folder)
    dense = ["--model.exclude=[mamba]"] if family in ("falcon_h1", "jamba") else []
    return [
        *dense,
        f"--model.name_or_path={folder}",
        "--model.bits_per_weight=4.6",
        "--model.storage.annealing=0",
        "--data.evaluation=[]",
    ]
