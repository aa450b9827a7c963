"""Tiny random models of the families whose GGUF files need llama.cpp's converter, in shapes that llama.cpp runs."""

import copy
import json
import shutil
import sys
from pathlib import Path

import torch
import transformers
from safetensors.torch import load_file, save_file

from tests import tiny
from tests.export import ggufs

ROOT = Path(__file__).parents[2]
CONVERTER = Path(sys.prefix, "converter")  # `make test-slow` fetches it
SPECIAL = ["<|endoftext|>", "<|user|>", "<|observation|>", "<|im_end|>", "[gMASK]", "[IMG]", "[IMG_BREAK]", "[IMG_END]"]

_SIZE = {"vocab_size": ggufs.VOCABULARY + len(SPECIAL), "hidden_size": 128, "num_hidden_layers": 2}
_SIZE |= {"bos_token_id": 0, "eos_token_id": 1, "pad_token_id": None, "max_position_embeddings": 256}
_MHA = {**_SIZE, "num_attention_heads": 4, "intermediate_size": 96}
_GQA = {**_MHA, "num_key_value_heads": 2}
_HEADS = {**_GQA, "head_dim": 32}
_TOP_2 = {"num_experts_per_tok": 2, "moe_intermediate_size": 64}
_LOCAL = {**_GQA, "num_local_experts": 4, "num_experts_per_tok": 2}
_QWEN_MOE = {**_TOP_2, "num_experts": 4, "shared_expert_intermediate_size": 96}
_ROUTED = {**_TOP_2, "n_routed_experts": 4, "n_shared_experts": 1, "n_group": 1, "topk_group": 1}
_ROUTED |= {"first_k_dense_replace": 1}
_LATENT = {**_MHA, **_ROUTED, "num_key_value_heads": 4, "q_lora_rank": 64, "kv_lora_rank": 64}
_LATENT |= {"qk_rope_head_dim": 16, "qk_nope_head_dim": 32, "v_head_dim": 32}
_DELTA = {**_HEADS, "num_hidden_layers": 4, "linear_key_head_dim": 16, "linear_value_head_dim": 16}
_DELTA |= {"linear_num_key_heads": 2, "linear_num_value_heads": 6}
_MROPE = {"rope_type": "default", "rope_theta": 1e4, "mrope_interleaved": True}
_QWEN_3_5 = {**_DELTA, "rope_parameters": _MROPE | {"mrope_section": [2, 1, 1], "partial_rotary_factor": 0.25}}
_QWEN_VL = {**_HEADS, **_TOP_2, "moe_intermediate_size": 96, "num_experts": 4, "norm_topk_prob": True}
_QWEN_VL |= {"rope_parameters": _MROPE | {"mrope_section": [6, 5, 5]}}
_QWEN_VIT = {"depth": 1, "hidden_size": 32, "intermediate_size": 32, "num_heads": 2, "out_hidden_size": 128}
_QWEN_VIT |= {"patch_size": 4, "num_position_embeddings": 16, "deepstack_visual_indexes": []}
_PIXTRAL = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 3, "num_attention_heads": 2}
_PIXTRAL |= {"image_size": 8, "patch_size": 4, "head_dim": 16}
_GEMMA_4 = {**_HEADS, "global_head_dim": 64, "num_hidden_layers": 4, "num_kv_shared_layers": 2, "sliding_window": 8}
_GEMMA_4 |= {"layer_types": ["sliding_attention", "full_attention"] * 2, "hidden_size_per_layer_input": 32}
_GEMMA_4 |= {"vocab_size": ggufs.VOCABULARY, "vocab_size_per_layer_input": ggufs.VOCABULARY}
_MAMBA_2 = {**_GQA, "mamba_n_heads": 8, "mamba_d_head": 32, "mamba_d_state": 16, "mamba_chunk_size": 16}
_NEMOTRON_H = {**_HEADS, "num_hidden_layers": 3, "mamba_num_heads": 8, "mamba_head_dim": 32, "ssm_state_size": 16}
_NEMOTRON_H |= {"n_groups": 2, "chunk_size": 16}
_WINDOWS = {"num_hidden_layers": 4, "sliding_window": 8}
_CONVOLUTION = {**_GQA, "layer_types": ["conv", "full_attention"]}
_YARN = {"rope_type": "yarn", "rope_theta": 1e4, "factor": 4.0, "original_max_position_embeddings": 64}
_MINISTRAL = {**_HEADS, "rope_parameters": _YARN | {"mscale": 1.0, "mscale_all_dim": 1.0, "llama_4_scaling_beta": 0.1}}
_MULTIPLIERS = {"ssm_in_multiplier": 0.7, "ssm_out_multiplier": 0.6, "ssm_multipliers": [0.9, 0.8, 1.1, 1.2, 0.7]}
_MULTIPLIERS |= {"mlp_multipliers": [0.8, 0.6], "key_multiplier": 0.9, "embedding_multiplier": 3.0}

FAMILIES = {
    "qwen3_5": {"text_config": _QWEN_3_5, "vision_config": _QWEN_VIT},
    "qwen3_5_moe_text": {**_QWEN_3_5, **_QWEN_MOE},
    "qwen3_next": {**_DELTA, **_QWEN_MOE},
    "qwen2_moe": {**_GQA, **_QWEN_MOE},
    "gemma4_text": _GEMMA_4,
    "gemma4_text moe": {
        **_GEMMA_4,
        "enable_moe_block": True,
        "num_experts": 4,
        "top_k_experts": 2,
        "moe_intermediate_size": 64,
    },
    "qwen3_vl_moe": {"text_config": _QWEN_VL, "vision_config": _QWEN_VIT},
    "glm4": _HEADS,
    "glm4_moe": {**_HEADS, **_ROUTED},
    "glm4_moe_lite": _LATENT,
    "deepseek_v2": _LATENT,
    "deepseek_v3": _LATENT,
    "gpt_oss": {**_LOCAL, "head_dim": 32, "sliding_window": 8, "intermediate_size": 128},
    "nemotron": _HEADS,
    "nemotron_h": {**_NEMOTRON_H, "layers_block_type": ["mamba", "attention", "mlp"]},
    "nemotron_h moe": {**_NEMOTRON_H, **_ROUTED, "layers_block_type": ["mamba", "attention", "moe"]}
    | {"moe_shared_expert_intermediate_size": 64},
    "granite": {**_GQA, "logits_scaling": 2.0, "attention_multiplier": 0.1, "residual_multiplier": 0.5},
    "granitemoe": {**_LOCAL, "attention_multiplier": 0.1, "tie_word_embeddings": True},
    "granitemoehybrid": {**_MAMBA_2, **_LOCAL, "layer_types": ["mamba", "attention"], "shared_intermediate_size": 64}
    | {"attention_multiplier": 0.1},
    "lfm2": {**_CONVOLUTION, "block_auto_adjust_ff_dim": False, "conv_dim": 128, "block_dim": 128},
    "lfm2_moe": {**_CONVOLUTION, **_TOP_2, "num_experts": 4, "num_dense_layers": 1},
    "mistral3": {"text_config": _MINISTRAL | {"model_type": "ministral3"}, "vision_config": _PIXTRAL},
    "olmo2": _GQA,
    "olmo3": {**_GQA, **_WINDOWS},
    "olmoe": {**_MHA, "num_experts": 4, "num_experts_per_tok": 2},
    "smollm3": {**_GQA, "num_hidden_layers": 4},
    "cohere": _GQA,
    "cohere2": {**_HEADS, **_WINDOWS},
    "falcon_h1": {**_MAMBA_2, **_MULTIPLIERS, "head_dim": 32, "mamba_d_ssm": 256},
    "jamba": {**_GQA, "num_experts": 4, "attn_layer_period": 2, "attn_layer_offset": 1, "mamba_dt_rank": 32},
    "ernie4_5": _HEADS,
    "exaone4": {**_HEADS, "sliding_window": None, "layer_types": ["full_attention"] * 2},
    "seed_oss": _HEADS,
    "starcoder2": _GQA,
    "phi": {**_MHA, "intermediate_size": 512},
    "gpt_neox": _MHA,
}
_PROCESSOR = {"image_mean": [0.5] * 3, "image_std": [0.5] * 3}


def make_model(family, **changes):
    """In bfloat16, with norms and biases that differ from channel to channel, so that a lost one shows."""
    torch.manual_seed(0)
    settings = copy.deepcopy(FAMILIES[family]) | changes
    config = transformers.AutoConfig.for_model(family.split()[0], **settings)
    kind = (
        transformers.AutoModelForImageTextToText if "vision_config" in settings else transformers.AutoModelForCausalLM
    )
    model = kind.from_config(config).eval()
    for name, weight in model.named_parameters():
        if weight.ndim > 1 or name.endswith("bias"):
            weight.data.normal_(std=0.06)
        elif name.endswith("weight"):
            weight.data.uniform_(0.3, 1.0)
    return model.bfloat16()


def save(family, folder, model=None):
    (model or make_model(family)).save_pretrained(folder)
    if family == "qwen3_vl_moe":  # as it is published
        weights = load_file(folder / "model.safetensors")
        weights |= {name: weight.mT.contiguous() for name, weight in weights.items() if ".experts." in name}
        save_file(weights, folder / "model.safetensors", {"format": "pt"})
    if family.split()[0] in ("gemma4_text", "nemotron", "jamba", "ernie4_5"):
        ggufs.save_sentencepiece(folder, "GemmaTokenizer" if "gemma" in family else "LlamaTokenizer")
    else:
        (tokenizer := ggufs.make_tokenizer()).add_tokens(SPECIAL, special_tokens=True)
        tokenizer.save_pretrained(folder)
    if "vision_config" in FAMILIES[family]:
        (folder / "preprocessor_config.json").write_text(json.dumps(_PROCESSOR))
    return folder


def lenient_converter(folder):
    """The converter knows tokenizers by their hashes. This copy takes ours for GPT-2's, whose rule it has."""
    shutil.copytree(CONVERTER, folder)
    with (folder / "conversion/base.py").open("a") as file:
        file.write("\nTextModel.get_vocab_base_pre = lambda *_: 'gpt-2'\n")
    return folder


def fit(source, run, *more):
    (text := run.with_name("text.txt")).write_text(tiny.TEXT, encoding="utf-8")
    options = {"name_or_path": source, "save_statistics": False, "storage.quantizers": "Q4_0, Q5_1, Q8_0"}
    data = {"calibration": text, "seq_len": 32, "calibration_windows": 8, "batch_size": 8, "generated_share": 0}
    arguments = [f"--model.{key}={value}" for key, value in options.items()]
    arguments += [f"--data.{key}={value}" for key, value in data.items()]
    arguments += ["--data.prompts=[]", "--trainer.accelerator=cpu", f"--trainer.default_root_dir={run}"]
    tiny.zssvd("fit", "--config=gguf", *arguments, *more)
    return run
