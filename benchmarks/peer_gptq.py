"""llm-compressor's GPTQ at 4 bits. It runs in that library's environment, which has nothing of ours.

python -P peer_gptq.py DENSE WINDOWS.safetensors OUTPUT DTYPE_OF_THE_PASSES
"""

import sys

from compressed_tensors.quantization import QuantizationArgs, QuantizationScheme
from datasets import Dataset
from llmcompressor import oneshot
from llmcompressor.modifiers.quantization import GPTQModifier
from safetensors.torch import load_file
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer


def main() -> None:
    dense, windows_file, output, passes = sys.argv[1:]
    windows = load_file(windows_file)["windows"]
    model, tokenizer = AutoModelForCausalLM.from_pretrained(dense, dtype=passes), AutoTokenizer.from_pretrained(dense)
    weights = QuantizationArgs(num_bits=4, symmetric=False, strategy="group", group_size=64, observer="mse")
    scheme = QuantizationScheme(targets=["Linear"], weights=weights)
    oneshot(
        model=model,
        processor=tokenizer,
        dataset=Dataset.from_dict({"input_ids": windows.tolist(), "attention_mask": (windows >= 0).long().tolist()}),
        recipe=GPTQModifier(config_groups={"group_0": scheme}, ignore=["lm_head"]),
        max_seq_length=windows.shape[1],
        num_calibration_samples=len(windows),
    )
    model.to(AutoConfig.from_pretrained(dense).dtype or model.dtype).save_pretrained(output, save_compressed=True)
    tokenizer.save_pretrained(output)


if __name__ == "__main__":
    main()
