"""What the CPU kernel's rounding of its inputs adds to the KL: a text a few tokens at a time, against one long pass."""

import argparse
import json
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import zssvd_pl
from benchmarks.measuring import SEQ_LEN
from benchmarks.models import add_model_option
from benchmarks.scoring import even_windows
from zssvd_pl.runtime.quiet import quiet_libraries

_AT_ONCE = 8  # few enough for the kernel on any CPU


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("export", help="a packed model's folder")
    parser.add_argument("text", type=Path)
    add_model_option(parser)
    parser.add_argument("--windows", type=int, default=4)
    parser.add_argument("--seq_len", type=int, default=SEQ_LEN)
    options, found = parser.parse_args(), []
    with quiet_libraries():
        dense = AutoModelForCausalLM.from_pretrained(options.model, dtype=torch.float32)
        model, tokenizer = (
            zssvd_pl.load(options.export, dtype=torch.float32),
            AutoTokenizer.from_pretrained(options.model),
        )
        for ids in even_windows(tokenizer, options.text, options.windows, options.seq_len).split(1):
            cache, steps = None, list[torch.Tensor]()
            for some in ids.split(_AT_ONCE, 1):
                output = model(some, cache=cache, use_cache=True)
                cache, steps = output.cache, [*steps, output.logits]
            right, *ours = (
                logits[0].log_softmax(-1) for logits in (dense(ids).logits, model(ids).logits, torch.cat(steps, 1))
            )
            found.append([float((right.exp() * (right - found_logs)).sum(-1).mean()) for found_logs in ours])
    whole, decoded = torch.tensor(found).mean(0).tolist()
    print(json.dumps({"KL in one pass": round(whole, 5), "KL as decoded": round(decoded, 5)}))


if __name__ == "__main__":
    main()
