"""The model card: of one export, or over all sizes of a release."""

import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from zssvd_pl.choices import recipe_names
from zssvd_pl.compression.plan.method import CHOICES, SIZES
from zssvd_pl.evaluation.answers import SHARES, Share
from zssvd_pl.model.narrow import MARK
from zssvd_pl.report.figures import METRICS, score_cells
from zssvd_pl.runtime.sizes import format_size

_DATA = ("seq_len", "calibration_windows", "generated_share", "seed")
_HUB_ID = re.compile(r"\w[\w.-]*/\w[\w.-]*", re.ASCII)  # a local folder is known by its last part alone
_SHOWN = ("settings", "dense", "sizes", "caveats", "versions", "answer_shares")


class Entry(NamedTuple):
    """One model on a card, as plain data.

    Attributes:
        name: Its file or folder, or empty for the folder that the card lies in.
        size: The bytes of its weights as they are written.
        library: The hub's name for what runs it; a `remark` leads to the `commands` that do.
        results: The `summary` of its run.
    """

    name: str
    size: int
    library: str
    remark: str
    commands: list[str]
    results: dict[str, Any]


class Memory(NamedTuple):
    """The bytes that each entry needs, by its name, for one sequence of so many tokens."""

    context: int
    needed: Mapping[str, int]


def summary(results: dict[str, Any], iteration: int) -> dict[str, Any]:
    """What a card shows of a run's results."""
    layers, steps = results["layers"], results["iterations"][1 : iteration + 1]
    done = {
        "rotated": results["settings"]["model"].get("rotate"),
        "pruned": any(layer["width"] is not None for layer in layers),
        "factored to lower ranks": any(layer["rank"] for layer in layers),
        "quantized": any(layer["bits"] for layer in layers),
        "corrected on text": any(not step["undone"] for step in steps),
    }
    return {key: results[key] for key in _SHOWN} | {
        "scores": results["iterations"][iteration],
        "iterations": len(results["iterations"]) - 1,
        "done": [words for words, holds in done.items() if holds],
        "only_quantized": all(layer["bits"] for layer in layers),
        "was_pruned": any(key.startswith(MARK) for key in results["source_config"]),
    }


def model_card(entries: Sequence[Entry], source_card: Mapping[str, Any], memory: Memory | None = None) -> str:
    """The last entry is the example. `source_card` has the metadata of the source's own."""
    last, results = entries[-1], entries[-1].results
    source, licence = plain(public_name(results)), source_card.get("license_name") or source_card.get("license")
    source_bytes = results["sizes"].get("quantized_source_bytes") or results["sizes"]["dense_model_bytes"]
    caveats = dict.fromkeys(caveat for entry in entries for caveat in entry.results["caveats"])
    names = " with ".join(f"`{name}`" for name in recipe_names(results["settings"]["model"])) or "this recipe"
    paragraphs = [
        f"---\n{yaml.safe_dump(_metadata(last, source_card), sort_keys=False)}---",
        f"# {source}, compressed",
        f"Compressed from {source}, which takes {format_size(source_bytes)} and whose licence"
        f"{f' ({plain(str(licence))})' if licence else ''} applies. Made by zssvd_pl "
        f"{plain(results['versions']['zssvd_pl'])}, which builds on Zero Sum SVD (arXiv 2602.02848).",
        "**That source had itself been pruned.** All figures are against it, and not against the original model."
        if results["was_pruned"]
        else "",
        _table(list(_size_rows(entries, memory))),
        f"**Take the largest whose memory you have.** That is an estimate for {memory.context:,} tokens of context."
        if memory
        else "",
        _table(list(_score_rows(entries))),
        "KL is the divergence from the source in nats per token, so less is better, and top-1 is how often both pick "
        "the same token. held_back is calibration text that was set aside, and held_back_own such text that the source "
        "wrote; on other text the KL is often higher.",
        *_answer_shares(entries),
        "\n".join(f"- {plain(caveat)}" for caveat in caveats),
        "\n".join([f"## Use\n\n{last.remark}\n\n```", *last.commands, "```"]),
        f"## Recipe\n\n{f'{plain(last.name)} is i' if last.name else 'I'}teration {results['scores']['iteration']} of "
        f"{names}:",
        textwrap.indent(
            yaml.safe_dump(_recipe(results["settings"], results["iterations"]), sort_keys=False), "    ", lambda _: True
        ),
    ]
    return "\n\n".join(filter(None, paragraphs))


def _metadata(entry: Entry, source_card: Mapping[str, Any]) -> dict[str, Any]:
    results, source = entry.results, public_name(entry.results)
    found = {"library_name": entry.library, "pipeline_tag": "text-generation", "tags": ["zssvd"]}
    found |= {key: value for key, value in source_card.items() if key.startswith("license")}
    if _HUB_ID.fullmatch(source):
        return (
            found | {"base_model": source} | ({"base_model_relation": "quantized"} if results["only_quantized"] else {})
        )
    original = str(source_card.get("base_model")) if results["was_pruned"] else ""
    return found | ({"base_model": original} if _HUB_ID.fullmatch(original) else {})


def _size_rows(entries: Sequence[Entry], memory: Memory | None) -> Iterator[list[str]]:
    yield ["model", "size", "bits a weight in the blocks", "what was done", *(["memory"] if memory else [])]
    for one in entries:
        name = f"[{plain(one.name)}]({one.name})" if one.name else "this one"
        cells = [name, format_size(one.size), f"{one.results['sizes']['bits_per_weight']:.2f}"]
        yield [*cells, ", ".join(one.results["done"]), *([format_size(memory.needed[one.name])] if memory else [])]


def _score_rows(entries: Sequence[Entry]) -> Iterator[list[str]]:
    yield ["model", "text", *METRICS.values(), "the source's perplexity"]
    for text in entries[-1].results["dense"]:
        for one in entries:
            scores = [*score_cells(one.results["scores"], text), f"{one.results['dense'][text]:.5g}"]
            yield [plain(one.name or "this one"), plain(text), *scores]


def _answer_shares(entries: Sequence[Entry]) -> list[str]:
    found = {plain(one.name or "this one"): one.results["answer_shares"].get("model", {}) for one in entries}
    found = {"the source": entries[-1].results["answer_shares"].get("dense", {})} | found
    if not (names := [name for name in SHARES if any(name in shares for shares in found.values())]):
        return []
    rows = [
        [who, *(str(Share(*shares[name])) if name in shares else "" for name in names)] for who, shares in found.items()
    ]
    return [
        _table([["answers of", *(SHARES[name] for name in names)], *rows]),
        "These are the shares of a few dozen greedy answers that end within 256 tokens, and that agree word for word "
        "or call for call, with 95% intervals. A long answer seldom stays the same at any size.",
    ]


def _table(rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (rows[0], ["---"] * len(rows[0]), *rows[1:]))


def _recipe(settings: dict[str, Any], iterations: int) -> dict[str, Any]:
    """As a config file, without any source."""
    model = {
        key: settings["model"][key]
        for key in (*SIZES, *CHOICES, "include", "exclude", "format", "rotate")
        if settings["model"].get(key)
    }
    data = {key: settings["data"][key] for key in _DATA if key in settings["data"]}
    return {"model": model, "data": data, "trainer": {"max_epochs": iterations}}


def public_name(results: dict[str, Any]) -> str:
    return shown_name(str(results["settings"]["model"]["name_or_path"]))


def shown_name(name: str) -> str:
    """The source model's name in what people share, where a local path does not belong."""
    if cached := re.search(r"models--([^/\\]+)[/\\]snapshots", name):
        return cached[1].replace("--", "/")
    return Path(name).name if Path(name).is_absolute() else name


def plain(text: str) -> str:
    """Markdown that shows `text` as it is."""
    return re.sub(r"[^\w .,/%:;'-]|(?<![^\W_])_|_(?![^\W_])|:(?! )", lambda match: f"&#{ord(match[0])};", text)
