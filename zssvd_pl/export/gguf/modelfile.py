"""The Modelfile from which Ollama imports a GGUF file. Ollama reads neither its stop tokens nor its sampling."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from zssvd_pl.export.gguf.go_template import go_template
from zssvd_pl.export.gguf.metadata import Metadata

_MARK = "# Written by zssvd_pl"
_PARAMETERS = {"temp": "temperature", "top_k": "top_k", "top_p": "top_p", "min_p": "min_p"}
_PARAMETERS |= {"penalty_repeat": "repeat_penalty"}  # llama.cpp's name: Ollama's
_NEEDS_JINJA = "This chat template needs Ollama 0.30 or later, which reads it from the file; an older one ignores it."


def modelfile_path(file: Path, usual_name: str) -> Path:
    """One that somebody else wrote is left alone."""
    usual = file.with_name("Modelfile")
    ours = not usual.exists() or usual.read_bytes().startswith(_MARK.encode())
    return usual if ours and file.name == usual_name else file.with_suffix(".Modelfile")


def modelfile_text(
    files: Sequence[Path], metadata: Metadata, tokenizer: Any, stops: list[int], notice: Callable[[str], None]
) -> str:
    values = {key: entry.value for key, entry in metadata.items()}
    lines = [_MARK, *(f'FROM "./{file.name}"' if " " in file.name else f"FROM ./{file.name}" for file in files)]
    if jinja := values.get("tokenizer.chat_template"):
        bos = values.get("tokenizer.ggml.bos_token_id")
        adds_bos = values.get("tokenizer.ggml.add_bos_token", values["tokenizer.ggml.model"] == "llama")
        added = values["tokenizer.ggml.tokens"][bos] if adds_bos and bos is not None else ""
        if template := go_template(tokenizer, jinja, added):
            lines.append(f'TEMPLATE """{template}"""')
        else:
            lines.append(f"# {_NEEDS_JINJA}")
            notice(_NEEDS_JINJA)
    for stop in (tokenizer.decode([number]) for number in stops):
        if stop.replace("\n", "").isprintable() and '"' not in stop:
            lines += [f'PARAMETER stop "{stop}"'] if stop else []
        else:
            notice(f"A Modelfile cannot name the stop token {stop!r}; give it to Ollama with each request.")
    for key, name in _PARAMETERS.items():
        if (value := values.get(f"general.sampling.{key}")) is not None:
            lines.append(f"PARAMETER {name} {value:g}")
    return "\n".join(lines) + "\n"
