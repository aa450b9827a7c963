"""Models with the widths of Llama 3 8B, for measurements that depend only on shapes."""

from pathlib import Path
from typing import Any

import torch
from transformers import AutoModelForCausalLM, LlamaConfig

BLOCKS_OF_8B, VOCABULARY = 32, 128256
_SIDES = {"hidden_size": 4096, "intermediate_size": 14336, "num_attention_heads": 32, "num_key_value_heads": 8}


def wide_config(blocks: int, vocabulary: int = VOCABULARY, shrink: int = 1) -> Any:
    """`shrink` divides the widths and the heads."""
    sides = {name: max(1, side // shrink) for name, side in _SIDES.items()}
    tokens = {"vocab_size": vocabulary, "bos_token_id": 0, "eos_token_id": 1, "max_position_embeddings": 8192}
    return LlamaConfig(**sides, **tokens, num_hidden_layers=blocks, dtype=torch.bfloat16)


def random_wide(config: Any, device: torch.device) -> Any:
    torch.manual_seed(0)
    with device:
        return AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16).eval()


def save_blank(folder: Path, blocks: int, vocabulary: int, shrink: int) -> None:
    """All its weights are alike, which is quick, and enough for a dry run."""
    model = random_wide(wide_config(blocks, vocabulary, shrink), torch.device("meta"))
    weights = {name: torch.full(w.shape, 0.01, dtype=torch.bfloat16) for name, w in model.named_parameters()}
    model.load_state_dict(weights, assign=True)
    model.save_pretrained(folder)
