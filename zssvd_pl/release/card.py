"""The one card of a release, over all its sizes."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import yaml

from zssvd_pl.release.runtimes import Runtime
from zssvd_pl.release.sizing import memory_for
from zssvd_pl.report.card import is_hub_id, markdown_table, plain, public_name
from zssvd_pl.runtime.sizes import format_size


class Entry(NamedTuple):
    """One size. `name` is that of its folder, or of its first file."""

    tag: str
    name: str
    size: int
    kl: float
    top1: float


def release_card(
    results: dict[str, Any],
    entries: Sequence[Entry],
    runtime: Runtime,
    licence: Mapping[str, Any],
    cache: tuple[int, int],
    files: Sequence[str],
) -> str:
    """`results` are those of any one size, and `cache` is a context and the bytes that it takes."""
    source, entries = public_name(results), sorted(entries, key=lambda entry: entry.size)
    metadata = {"pipeline_tag": "text-generation", "tags": ["zssvd", *{"gguf", "mlx"} & {runtime.recipe}], **licence}
    metadata |= {"base_model": source, "base_model_relation": "quantized"} if is_hub_id(source) else {}
    terms = f" ({plain(str(licence.get('license_name') or licence['license']))})" if "license" in licence else ""
    rows = [["file" if runtime.is_gguf else "folder", "size", "KL", "top-1", "memory"]]
    rows += [
        [
            f"[{plain(one.name)}]({one.name})",
            format_size(one.size),
            f"{one.kl:.3g}",
            f"{one.top1:.1%}",
            format_size(memory_for(one.size, cache[1])),
        ]
        for one in entries
    ]
    paragraphs = [
        f"---\n{yaml.safe_dump(metadata, sort_keys=False)}---",
        f"# {plain(source)} for {'llama.cpp and Ollama' if runtime.is_gguf else runtime.name}",
        f"Compressed from {plain(source)}, which takes {format_size(results['sizes']['dense_model_bytes'])} and whose "
        f"licence{terms} applies. Made by zssvd_pl {plain(results['versions']['zssvd_pl'])}, which builds on "
        "Zero Sum SVD (arXiv 2602.02848).",
        markdown_table(rows),
        f"**Take the largest whose memory you have.** That is an estimate for one sequence of {cache[0]:,} tokens. "
        "KL is the divergence from the source in nats per token, so less is better, and top-1 is how often both pick "
        "the same token. Both are on calibration text that was held back; on other text the KL is often higher.",
    ]
    if runtime.is_gguf:
        paragraphs.append(
            "A name such as `Q4_K_M` gives about the size of that recipe of llama.cpp's. The types within a file are "
            "our own mix, chosen for each tensor by what it would lose."
        )
    return "\n\n".join([*paragraphs, "## Use", "```\n" + "\n".join(commands(entries[-1], runtime, files)) + "\n```\n"])


def commands(entry: Entry, runtime: Runtime, files: Sequence[str]) -> list[str]:
    """For within the release's folder, which has these `files`."""
    if runtime.output == "vllm":
        return [f"vllm serve ./{entry.name}"]
    if runtime.output == "mlx":
        return [f"mlx_lm.chat --model ./{entry.name}"]
    if not runtime.is_gguf:
        return [f'model = AutoModelForCausalLM.from_pretrained("./{entry.name}", trust_remote_code=True)']
    options = "".join([f"-m {entry.name}", *(f" --mmproj {name}" for name in files if name.startswith("mmproj-"))])
    found = [f"llama-cli {options}", f"llama-server {options}"]
    for name in (name for name in files if name.endswith(f"-{entry.tag}.Modelfile")):
        model, label = name.removesuffix(".Modelfile").lower()[-60:].strip("-._"), entry.tag.rpartition("-")[2]
        found += [
            f"ollama create {model} -f {name} && ollama run {model}",
            f"ollama run hf.co/OWNER/REPOSITORY:{label}  # from the hub",
        ]
    return found
