"""Tiny models, text and runs that the tests share."""

import inspect
import json
import math
from pathlib import Path
from pydoc_data.topics import topics

import tokenizers
import torch
import transformers
from safetensors.torch import load_file

from zssvd_pl.cli import main
from zssvd_pl.model.passes.runner import BlockRunner
from zssvd_pl.runtime.processes import Processes
from zssvd_pl.runtime.progress import Progress
from zssvd_pl.runtime.workspace import Workspace

TEXT = "\n".join(topics[name] for name in ("assignment", "class", "calls", "execmodel", "import", "compound"))
OTHER_TEXT = topics["formatstrings"]
SEQ_LEN = 32
SAMPLE_IDS = torch.tensor([[5, 80, 200]])
CACHE = "cache" if "cache" in inspect.signature(transformers.LlamaModel.forward).parameters else "past_key_values"
CHAT_TEMPLATE = "{% for m in messages %}[{{ m.role }}] {{ m.content }}\n{% endfor %}"

_SIZE = {"vocab_size": 264, "hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 4}
_SIZE |= {"max_position_embeddings": 128, "bos_token_id": 0, "eos_token_id": 1, "pad_token_id": None}
_GQA = {**_SIZE, "num_key_value_heads": 2, "intermediate_size": 80}
_ROPE = {"rope_type": "linear", "factor": 2.0, "rope_theta": 1e4}
_MOE = {**_GQA, "num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 16}
ARCHITECTURES = {
    "llama": {**_GQA, "tie_word_embeddings": True, "rope_parameters": _ROPE},
    "mistral": {**_GQA, "sliding_window": 8},
    "qwen2": _GQA,
    "qwen3": {**_GQA, "head_dim": 16},
    "gemma2": {**_GQA, "head_dim": 8, "final_logit_softcapping": 0.5},
    "gemma3_text": {**_GQA, "head_dim": 8},
    "phi3": _GQA,
    "opt": {**_SIZE, "ffn_dim": 80, "word_embed_proj_dim": 16, "dropout": 0.5},
    "gpt2": _SIZE,
    "gpt_neox": {**_SIZE, "intermediate_size": 80},
    "falcon": _SIZE,
    "granite": {**_GQA, "logits_scaling": 0.25},
    "mixtral": {**_GQA, "num_local_experts": 4},
    "qwen2_moe": {**_MOE, "shared_expert_intermediate_size": 48},
}


def make_tokenizer(adds_bos=False):
    """One token per byte, and no pad token."""
    alphabet = ["<s>", "</s>", *sorted(tokenizers.pre_tokenizers.ByteLevel.alphabet())]
    core = tokenizers.Tokenizer(tokenizers.models.BPE({token: i for i, token in enumerate(alphabet)}, []))
    core.pre_tokenizer = tokenizers.pre_tokenizers.ByteLevel(add_prefix_space=False)
    core.decoder = tokenizers.decoders.ByteLevel()
    if adds_bos:
        core.post_processor = tokenizers.processors.TemplateProcessing(single="<s> $A", special_tokens=[("<s>", 0)])
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=core, bos_token="<s>", eos_token="</s>", chat_template=CHAT_TEMPLATE
    )


def make_model(architecture="llama", **changes):
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(
        architecture, **(ARCHITECTURES | {"qwen3_moe": _MOE})[architecture] | changes
    )
    model = transformers.AutoModelForCausalLM.from_config(config).eval()
    for name, parameter in model.named_parameters():
        if name.endswith("bias"):  # they start at zero, which would hide a lost one
            torch.nn.init.normal_(parameter, std=0.05)
    return model


def make_mamba():
    torch.manual_seed(0)
    config = transformers.MambaConfig(vocab_size=264, hidden_size=16, num_hidden_layers=1)
    return transformers.MambaForCausalLM(config).eval()


def windows_of(text):
    ids = make_tokenizer()(text, return_tensors="pt").input_ids[0]
    return ids[: len(ids) // SEQ_LEN * SEQ_LEN].view(-1, SEQ_LEN)


def train(model, steps=150):
    """Enough training for compression to hurt and for correction to help."""
    windows, optimizer = windows_of(TEXT), torch.optim.Adam(model.parameters(), 5e-3)
    for _ in range(steps):
        batch = windows[torch.randint(len(windows), (16,))]
        model(batch, labels=batch).loss.backward()
        optimizer.step()
        optimizer.zero_grad()
    return model


def scored_windows(count=5):
    """Those of OTHER_TEXT that a run with `count` evaluation windows must use."""
    windows = windows_of(OTHER_TEXT)
    return windows[[i * len(windows) // count for i in range(count)]]


@torch.no_grad()
def plain_perplexity(model, count=5):
    """By plain transformers."""
    chosen = scored_windows(count)
    return math.exp(model(chosen, labels=chosen).loss.item())


@torch.no_grad()
def plain_kl_and_top1(model, dense):
    own, right = (each(scored_windows()).logits[:, :-1].log_softmax(-1) for each in (model, dense))
    return (right.exp() * (right - own)).sum(-1).mean().item(), (
        own.argmax(-1) == right.argmax(-1)
    ).float().mean().item()


def runner_of(model, folder, room=10**9, processes=None):
    return BlockRunner(model, processes or Processes(), Workspace(model.device, room, 0, folder), Progress(), 1)


def zssvd(*arguments):
    main([str(argument) for argument in arguments])


def results_of(run):
    return json.loads(Path(run, "results.json").read_text())


def perplexities(run, name="other"):
    return [row["perplexity"][name] for row in results_of(run)["iterations"]]


def ranks_of(run):
    return {layer["name"]: layer["rank"] for layer in results_of(run)["layers"]}


def tensors_of(folder):
    return {name: tensor for file in Path(folder).glob("*.safetensors") for name, tensor in load_file(file).items()}


def checkpoint_tensors(run, name="last.ckpt"):
    return torch.load(Path(run, "checkpoints", name), weights_only=True)["state_dict"]
