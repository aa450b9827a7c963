"""Which settings reach llama.cpp. The lists of its architectures are from its source, at the converter's commit."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from zssvd_pl.errors import Loss
from zssvd_pl.export import honouring
from zssvd_pl.model.source.gguf.architectures import architecture_of, head_size, is_described
from zssvd_pl.model.source.gguf.rope import rope_of

# Whatever the converter makes of these, llama.cpp has them fixed for each architecture.
_FIXED = re.compile(r"(^|_)(act(ivation)?(_f\w+)?|bias|qk_(layer)?norm|attention_factor)$")
_OPTIONAL = {"glm4_moe": ("attention_bias", "use_qk_norm"), "granite": ("attention_bias", "mlp_bias")}
_BY_SHAPES = re.compile(r"_dim$|(hidden|intermediate)_size$")
_SLIDING = """afmoe cohere2 cohere2moe deepseek4 exaone-moe exaone4 gemma2 gemma3 gemma3n gemma4 granite_swa gpt-oss
laguna lfm2 llama4 mellum mimo2 olmo2 plamo3 smallthinker step35""".split()  # noqa: SIM905
_WHOLE_HEADS = """arctic baichuan bailingmoe2 bitnet bloom chameleon chatglm codeshell cohere2 command-r dbrx deci
deepseek exaone4 falcon gpt2 gptneox grok internlm2 jais jamba lfm2 lfm2moe mpt nemotron olmo olmo2 olmoe orion phi2
phi3 phimoe plamo qwen qwen2 qwen2moe qwen2vl stablelm starcoder starcoder2 xverse""".split()  # noqa: SIM905
_TIED_OR_NOT = """afmoe arcee arctic bailingmoe3 bloom chameleon chatglm cohere2moe deci deepseek
deepseek2 deepseek32 ernie4_5 exaone exaone4 falcon falcon-h1 gemma3 gemma3n gemma4 glm-dsa glm4 glm4moe
gpt2 granite granitehybrid granitemoe granite_swa grok hunyuan-moe jais2 jamba laguna lfm2 lfm2moe llama
llama4 mamba mamba2 minicpm minicpm3 mistral3 mpt nemotron_h nemotron_h_moe olmo phi3 plamo2 plamo3
qwen2 qwen2vl qwen3 qwen35 qwen35moe qwen3moe qwen3next qwen3vl qwen3vlmoe seed_oss smallthinker smollm3
starcoder starcoder2""".split()  # noqa: SIM905
_UNGROUPED = ("olmoe", "qwen")


def losses_in_llama_cpp(model: Any, checkout: Path | None = None) -> Iterator[Loss]:
    """For a family that we do not describe, a setting counts as honoured if its converter in the `checkout` reads it.
    Without one, only those that are always fixed are checked."""
    config = model.config.get_text_config()
    if is_described(model.config):
        architecture = architecture_of(model.config)
        rope_of(config, architecture)
        known = {*honouring.SIZES, *honouring.EXPERTS, *honouring.ROPE, *architecture.assumed(config)}
        known |= {"head_dim", "n_inner", "beta_fast", "beta_slow", *architecture.honoured}
        return honouring.passed_over(model, "llama.cpp", known.__contains__)
    code = _converter_of(model, checkout) if checkout else None

    def honours(name: str) -> bool:
        if _FIXED.search(name):
            return name in _OPTIONAL.get(config.model_type, ())
        usual = name in {*honouring.SIZES, "sliding_window"} or _BY_SHAPES.search(name)
        return bool(
            usual or code is None or re.search(rf'"(mamba_)?{name.rpartition(".")[2].removeprefix("mamba_")}"', code)
        )

    return honouring.passed_over(model, "llama.cpp", honours)


def losses_of_architecture(model: Any, architecture: str) -> Iterator[Loss]:
    """What only the converter's name for the architecture tells."""
    config = model.config.get_text_config()
    lacking = {"sliding_window": architecture not in _SLIDING, "head_dim": architecture in _WHOLE_HEADS}
    lacking["tie_word_embeddings"] = architecture not in _TIED_OR_NOT
    if architecture == "exaone4" and bool(config.sliding_window) != (config.num_hidden_layers == 64):
        yield Loss("llama.cpp gives EXAONE 4 sliding windows exactly if it has 64 blocks.", "sliding_window")
    yield from honouring.passed_over(model, "llama.cpp", lambda name: not lacking.get(name))
    if architecture in _UNGROUPED and config.num_key_value_heads * head_size(config) != config.hidden_size:
        yield Loss(f"llama.cpp cannot load a {config.model_type} model with grouped keys.", "num_key_value_heads")


def _converter_of(model: Any, checkout: Path) -> str:
    """The text of the modules that convert it."""
    folder, classes = checkout / "conversion", [type(model).__name__, *(model.config.architectures or ())]
    listing = (folder / "__init__.py").read_text(encoding="utf-8")
    names, texts = ["base", *(found for kind in classes for found in re.findall(rf'"{kind}": "(\w+)"', listing))], {}
    for name in names:  # it grows
        if name not in texts and (file := folder / f"{name}.py").is_file():
            texts[name] = file.read_text(encoding="utf-8")
            names += re.findall(r"from \.(\w+) import", texts[name])
    return "".join(texts.values())
