"""From a size as people say it to the options of a run, and a name for its file."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from zssvd_pl.compression.plan.plan import Plan
from zssvd_pl.errors import ZSSVDError, require, suggestion
from zssvd_pl.release.llama_cpp_recipes import RECIPES, recipe_bytes, table_saving
from zssvd_pl.release.runtimes import Runtime
from zssvd_pl.runtime.sizes import format_size, parse_size

KL = "kl"  # begins the label of a size that a bound on the KL gives

_USABLE = 0.9  # of the memory
_BUFFERS, _MOST_BUFFERS = 1 / 8, 10**9  # for the runtime's own needs: a share of the model, and bytes
_STATE_ITEMSIZE, _CACHE_ITEMSIZES = 4, {"16bit": 2, "8bit": 8.5 / 8}
_SLIDING, _PREFILLED = "sliding_attention", 512  # tokens that a window's cache holds beyond it
_SLOWDOWN = 1.1  # for a size that is named after K types, which people choose for their speed


class Size(NamedTuple):
    """`label` is the size as it was given, and `tag` what its file is named by."""

    label: str
    tag: str
    option: str
    value: float
    slowdown: float | None = None


def spelt(given: str) -> str:
    """Checks a size, without the model."""
    size = given.replace(" ", "")
    if size.upper() in RECIPES:
        return size.upper()
    if re.fullmatch(r"\d+(\.\d+)?bpw", size, re.IGNORECASE):
        return size.lower()
    if re.fullmatch(r"\d+(\.\d+)?[kmgt]i?b", size, re.IGNORECASE):
        return size.upper().replace("KB", "kB").replace("I", "i")
    hint = (
        f" Did you mean {size}bpw or {size}GB?"
        if re.fullmatch(r"[\d.]+", size)
        else suggestion(size.upper(), [*RECIPES])
    )
    raise ZSSVDError(
        f"--size takes bytes as 4.5GB, bits as 3.25bpw, or a recipe of llama.cpp's as Q4_K_M; got {given!r}.{hint}"
    )


def memory_for(size: int, cache: int) -> int:
    """That a model of this size needs beside its cache."""
    return int((size + cache + min(_MOST_BUFFERS, _BUFFERS * size)) / _USABLE)


class Sizer:
    """For the model of a `plan` that takes in the embeddings."""

    def __init__(self, plan: Plan, config: Any, runtime: Runtime) -> None:
        self._plan, self._config, self._runtime, structure = plan, config, runtime, plan.structure
        self._recipes = {
            name: plan.budget.beside
            + recipe_bytes(name, structure.targets, structure.blocks, config)
            - (table_saving(name, config) if runtime.is_gguf else 0)
            for name in RECIPES
        }

    def sizes(self, labels: Sequence[str], made: Mapping[str, Size]) -> list[Size]:
        """Those that were `made` before stay as they are. The hub and Ollama select a GGUF file by a recipe's name, so
        other sizes take the nearest that is free."""
        taken = {size.tag.rpartition("-")[2]: label for label, size in made.items()}
        free, found = [name for name in RECIPES if name not in (*labels, *taken)], []
        for label in labels:
            require(
                taken.get(label, label) == label,
                f"The name {label} is taken by the size {taken.get(label)}, which is about as large; leave it out.",
            )
            size = made.get(label) or self._size(label)
            if label not in (*RECIPES, *made) and size.option != "max_kl":
                size = self._named(size, size.value, free)
            found.append(size)
        return found

    def named_afterwards(self, size: Size, stored: int, made: Mapping[str, Size]) -> Size:
        """For one whose bytes were not known before."""
        taken = {one.tag.rpartition("-")[2] for one in made.values()}
        is_new = size.option == "max_kl" and size.label not in made
        return self._named(size, stored, [name for name in RECIPES if name not in taken]) if is_new else size

    def _named(self, size: Size, stored: float, free: list[str]) -> Size:
        if not self._runtime.is_gguf:
            return size
        require(free, "There are more sizes than names for them; give fewer.")
        free.remove(nearest := min(free, key=lambda name: abs(self._recipes[name] - stored)))
        return size._replace(tag=f"{size.label}-{nearest}")

    def cache_bytes(self, context: int) -> int:
        """Of the keys, values and recurrent states of all sequences. A block with a sliding window keeps only that."""
        (fixed, per_token), options = self._plan.structure.cached_numbers, self._plan.format.options
        kinds = [
            kind for kind in getattr(self._config, "layer_types", None) or () if kind in (_SLIDING, "full_attention")
        ]
        slides = _SLIDING in kinds and "sliding_window" not in options.accept
        share = kinds.count(_SLIDING) / len(kinds) if slides else 0
        tokens = context - share * max(0, context - self._config.sliding_window - _PREFILLED) if share else context
        return int(
            options.sequences * (_STATE_ITEMSIZE * fixed + _CACHE_ITEMSIZES[options.kv_cache] * per_token * tokens)
        )

    def fitting(self, memory: int, context: int) -> str:
        """The largest size that leaves room for the cache and the runtime."""
        cache, (least, most) = self.cache_bytes(context), self._plan.budget.reach(self._plan.structure.targets)
        room = _USABLE * memory - cache
        size = min(most, max(room - _MOST_BUFFERS, room / (1 + _BUFFERS)))
        require(
            size >= least,
            f"The smallest model takes {format_size(least)}, and with the {format_size(cache)} that {context} tokens "
            f"need it asks for {format_size(memory_for(int(least), cache))}. Raise --fits or lower --context.",
        )
        unit = 10 ** max(3, len(str(int(size))) - 3)
        return format_size(max(size // unit, -(-least // unit)) * unit).replace(" ", "")

    def _size(self, label: str) -> Size:
        if label in RECIPES:
            fast = self._runtime.is_gguf and label.startswith("Q") and "_K" in label
            return Size(
                label, label, "target_bytes", self._reachable(self._recipes[label]), _SLOWDOWN if fast else None
            )
        if label.startswith(KL):
            return Size(label, label, "max_kl", float(label.removeprefix(KL)))
        if not label.endswith("bpw"):
            return Size(label, label, "target_bytes", parse_size(label, "--size"))
        bits, targets = float(label[:-3]), self._plan.structure.targets  # with the embeddings
        outside = bits if self._runtime.counts_embeddings else self._runtime.head_bits
        if not outside:
            return Size(label, label, "bits_per_weight", bits)
        stored = sum(target.rows * target.columns * (bits if target.block else outside) for target in targets)
        return Size(label, label, "target_bytes", int(stored / 8) + self._plan.budget.beside)

    def _reachable(self, size: int) -> int:
        """llama-quantize narrows matrices that we leave as they are, so its smallest file may be just out of reach."""
        least = int(self._plan.budget.reach(self._plan.structure.targets)[0])
        return max(size, least) if self._runtime.is_gguf else size
