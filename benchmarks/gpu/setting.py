"""What the jobs share: their options, the device, the clock, and a model and a text on disk."""

import argparse
import itertools
import json
import statistics
import time
from collections.abc import Callable, Collection
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import tokenizers
import torch
from transformers import PreTrainedTokenizerFast

from benchmarks.wide_model import BLOCKS_OF_8B, VOCABULARY, random_wide, wide_config
from zssvd_pl.runtime.devices import named_device
from zssvd_pl.runtime.files import atomic

_CHAT = "{% for m in messages %}<s>{{ m.role }}\n{{ m.content }}</s>{% endfor %}"
_CHAT += "{% if add_generation_prompt %}<s>assistant\n{% endif %}"
HELD_BACK = 4


class Setting(NamedTuple):
    """`small` is for trying a job out."""

    job: str
    scratch: Path
    small: bool
    device: torch.device

    @classmethod
    def parsed(cls, description: str | None, jobs: Collection[str] | None = None) -> "Setting":
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("job", choices=jobs)
        parser.add_argument("scratch", type=Path, help="for the model and the text, which later jobs find there")
        parser.add_argument("--small", action="store_true")
        options, device = parser.parse_args(), named_device(None)
        if device.type != "cuda" and not options.small:
            parser.error("there is no GPU; --small tries it without one")
        card = torch.cuda.get_device_name() if device.type == "cuda" else device.type
        print(card, *(f"{name} {version(name)}" for name in ("torch", "transformers")), sep="; ")
        return cls(options.job, options.scratch, options.small, device)

    @property
    def text_shape(self) -> tuple[int, int]:
        """Windows, and their tokens."""
        return (4, 32) if self.small else (256, 2048)

    def config(self, blocks: int = BLOCKS_OF_8B) -> Any:
        config = wide_config(1, 512, 16) if self.small else wide_config(blocks, VOCABULARY)
        config.intermediate_size -= config.intermediate_size % 256  # whole blocks of llama.cpp's
        return config

    def seconds(self, work: Callable[[], object], repeats: int = 5) -> float:
        """The median, after one call that may compile."""
        times = []
        for _ in range(1 + (1 if self.small else repeats)):
            start = time.perf_counter()
            work()
            torch.get_device_module(self.device).synchronize()
            times.append(time.perf_counter() - start)
        return statistics.median(times[1:])

    def saved_inputs(self) -> tuple[Path, Path]:
        """Two blocks, and random tokens as a record for each window."""
        model, text, config = self.scratch / "model", self.scratch / "text.jsonl", self.config(2)
        if not model.exists():
            self.scratch.mkdir(parents=True, exist_ok=True)
            windows, seq_len = self.text_shape
            seeded = torch.Generator().manual_seed(0)
            ids = torch.randint(2, config.vocab_size, (windows + HELD_BACK, seq_len), generator=seeded)
            text.write_text("".join(json.dumps({"input_ids": row}) + "\n" for row in ids.tolist()), encoding="utf-8")
            with atomic(model) as partial:
                random_wide(config, self.device).save_pretrained(partial)
                large_tokenizer(config.vocab_size).save_pretrained(partial)
        return model, text


def large_tokenizer(size: int) -> Any:
    """Bytes, then pairs of them, then threes."""
    alphabet = sorted(tokenizers.pre_tokenizers.ByteLevel.alphabet())
    longer = itertools.chain(*(itertools.product(alphabet, repeat=count) for count in (2, 3)))
    merges = [("".join(some[:-1]), some[-1]) for some in itertools.islice(longer, size - len(alphabet) - 2)]
    tokens = ["<s>", "</s>", *alphabet, *map("".join, merges)]
    core = tokenizers.Tokenizer(
        tokenizers.models.BPE({token: n for n, token in reversed([*enumerate(tokens)])}, merges)
    )
    core.pre_tokenizer = tokenizers.pre_tokenizers.ByteLevel(add_prefix_space=False)
    core.decoder = tokenizers.decoders.ByteLevel()
    return PreTrainedTokenizerFast(tokenizer_object=core, bos_token="<s>", eos_token="</s>", chat_template=_CHAT)
