"""llm-compressor's GPTQ or AWQ at 4 bits. It runs in that library's environment, which has nothing of ours.

python -P peer_gptq.py DENSE WINDOWS.safetensors OUTPUT DTYPE_OF_THE_PASSES GPTQ|AWQ|NVFP4A16|W4A16

The last two are its presets. W4A16 also prints how long its last block took.
"""

import sys
import time
from typing import Any

import torch
from compressed_tensors.quantization import QuantizationArgs, QuantizationScheme, fake_quantize
from datasets import Dataset
from llmcompressor import oneshot
from llmcompressor.modifiers.quantization import GPTQModifier, QuantizationModifier
from llmcompressor.modifiers.transform.awq import AWQMapping, AWQModifier
from safetensors.torch import load_file
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer
from transformers.pytorch_utils import Conv1D

GPT2_MAPPINGS = [AWQMapping("re:.*ln_1$", ["re:.*c_attn$"]), AWQMapping("re:.*ln_2$", ["re:.*c_fc$"])]


def make_linear(model: Any) -> list[str]:
    """The library skips GPT-2's Conv1D layers, so they become linear ones. Gives their names."""
    layers = {name: layer for name, layer in model.named_modules() if isinstance(layer, Conv1D)}
    for name, layer in layers.items():
        linear = torch.nn.Linear(layer.nx, layer.nf, device="meta")
        linear.weight, linear.bias = torch.nn.Parameter(layer.weight.data.T.contiguous()), layer.bias
        model.set_submodule(name, linear)
    return list(layers)


def save_unpacked(model: Any, names: list[str], dense: str, output: str) -> None:
    """Plain transformers loads no packed GPT-2, so this is a stock one with the rounded weights."""
    stock, state = AutoModelForCausalLM.from_pretrained(dense), model.state_dict()
    for name in names:
        dense_layer = model.get_submodule(name)
        rounded = fake_quantize(
            dense_layer.weight,
            dense_layer.weight_scale,
            dense_layer.weight_zero_point,
            dense_layer.quantization_scheme.weights,
        )
        state[f"{name}.weight"] = rounded.T
    stock.load_state_dict({name: state[name] for name in stock.state_dict()})
    stock.save_pretrained(output)


def main() -> None:
    dense, windows_file, output, passes, method = sys.argv[1:]
    if not torch.accelerator.is_available():  # its AWQ pins memory, which needs one
        torch.Tensor.pin_memory = lambda self, *_: self  # type: ignore[method-assign]
    windows = load_file(windows_file)["windows"]
    model, tokenizer = AutoModelForCausalLM.from_pretrained(dense, dtype=passes), AutoTokenizer.from_pretrained(dense)
    made_linear, tokenizer.pad_token = make_linear(model), tokenizer.pad_token or tokenizer.eos_token
    weights = QuantizationArgs(num_bits=4, symmetric=False, strategy="group", group_size=64, observer="mse")
    scheme = {"config_groups": {"group_0": QuantizationScheme(targets=["Linear"], weights=weights)}}
    if method == "AWQ":
        smoothing = AWQModifier(mappings=GPT2_MAPPINGS if made_linear else None)
        recipe = [smoothing, QuantizationModifier(**scheme, ignore=["lm_head"])]
    elif method in ("NVFP4A16", "W4A16"):
        recipe = [GPTQModifier(targets="Linear", scheme=method, ignore=["lm_head"])]
    else:
        recipe = [GPTQModifier(**scheme, ignore=["lm_head"])]
    calls: list[float] = []
    if method == "W4A16":  # it is called to calibrate, and again once it is rounded
        model.model.layers[-1].register_forward_pre_hook(lambda *_: calls.append(time.perf_counter()))
    oneshot(
        model=model,
        processor=tokenizer,
        dataset=Dataset.from_dict({"input_ids": windows.tolist(), "attention_mask": (windows >= 0).long().tolist()}),
        recipe=recipe,
        max_seq_length=windows.shape[1],
        num_calibration_samples=len(windows),
    )
    if calls:
        print(f"Measured: {calls[-1] - calls[0]:.1f} s a block")
    if made_linear:
        save_unpacked(model, made_linear, dense, output)
    else:
        model.to(AutoConfig.from_pretrained(dense).dtype or model.dtype).save_pretrained(output, save_compressed=True)
    tokenizer.save_pretrained(output)


if __name__ == "__main__":
    main()
