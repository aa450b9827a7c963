"""Which settings reach llama.cpp. The lists of its architectures are from its source, at the converter's commit."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from zssvd_pl.errors import Loss
from zssvd_pl.export import honouring
from zssvd_pl.model.source.gguf.architectures import architecture_of, head_size, is_described
from zssvd_pl.model.source.gguf.rope import rope_of

_ACTIVATIONS = re.compile(r"(^|_)act(ivation)?(_f\w+)?$")
_BY_TENSORS = re.compile(r"(^|_)bias$|qk_(layer)?norm$")  # the file shows them by the tensors that it has
_SLIDING = """afmoe cohere2 cohere2moe deepseek4 exaone-moe exaone4 gemma2 gemma3 gemma3n gemma4 granite_swa gpt-oss
laguna lfm2 llama4 mellum mimo2 olmo2 plamo3 smallthinker step35""".split()  # noqa: SIM905
_WHOLE_HEADS = """arctic baichuan bailingmoe2 bitnet bloom chameleon chatglm codeshell cohere2 command-r dbrx deci
deepseek exaone4 falcon gpt2 gptneox grok internlm2 jais jamba lfm2 lfm2moe mpt nemotron olmo olmo2 olmoe orion phi2
phi3 phimoe plamo qwen qwen2 qwen2moe qwen2vl stablelm starcoder starcoder2 xverse""".split()  # noqa: SIM905
_UNGROUPED = ("olmoe", "qwen")


def losses_in_llama_cpp(model: Any, checkout: Path | None = None) -> Iterator[Loss]:
    """For a family that we do not describe, a setting counts as honoured if its converter in the `checkout` reads it.
    Without one, only activations are checked."""
    config = model.config.get_text_config()
    if is_described(model.config) and not checkout:
        architecture = architecture_of(model.config)
        rope_of(config, architecture)
        known = {*honouring.SIZES, *honouring.EXPERTS, *honouring.ROPE, *architecture.assumed(config)}
        known |= {"head_dim", "n_inner", "beta_fast", "beta_slow", *architecture.honoured}
        return honouring.passed_over(model, "llama.cpp", known.__contains__)
    code = _converter_of(model, checkout) if checkout else None

    def honours(name: str) -> bool:
        usual = name in {*honouring.SIZES, "head_dim", "sliding_window"} or _BY_TENSORS.search(name)
        return not _ACTIVATIONS.search(name) and bool(usual or code is None or f'"{name.rpartition(".")[2]}"' in code)

    return honouring.passed_over(model, "llama.cpp", honours)


def losses_of_architecture(model: Any, architecture: str) -> Iterator[Loss]:
    """What only the converter's name for the architecture tells."""
    config = model.config.get_text_config()
    lacking = {"sliding_window": architecture not in _SLIDING, "head_dim": architecture in _WHOLE_HEADS}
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
