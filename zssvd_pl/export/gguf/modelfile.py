"""What Ollama needs beside a GGUF file, whose stop tokens and sampling it does not read."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from zssvd_pl.errors import Caveat, Loss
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


class Ollama(NamedTuple):
    """`template` is in Go. It is None without a chat template, and empty for one that only Jinja can express."""

    template: str | None
    stops: list[str]
    parameters: dict[str, float]

    @classmethod
    def of(cls, metadata: Metadata, tokenizer: Any, stop_ids: list[int], notice: Callable[[str], None]) -> "Ollama":
        values, template = {key: entry.value for key, entry in metadata.items()}, None
        if jinja := values.get("tokenizer.chat_template"):
            bos = values.get("tokenizer.ggml.bos_token_id")
            adds_bos = values.get("tokenizer.ggml.add_bos_token", values["tokenizer.ggml.model"] == "llama")
            added = values["tokenizer.ggml.tokens"][bos] if adds_bos and bos is not None else ""
            if not (template := go_template(tokenizer, jinja, added) or ""):
                notice(Caveat(_NEEDS_JINJA))
        stops = list(filter(None, (tokenizer.decode([number]) for number in stop_ids)))
        sampling = {name: values.get(f"general.sampling.{key}") for key, name in _PARAMETERS.items()}
        return cls(template, stops, {name: value for name, value in sampling.items() if value is not None})

    def modelfile(self, files: Sequence[str]) -> str:
        """For `ollama create`, beside the files of these names."""
        lines = [_MARK, *(f'FROM "./{file}"' if " " in file else f"FROM ./{file}" for file in files)]
        if self.template is not None:
            lines.append(f'TEMPLATE """{self.template}"""' if self.template else f"# {_NEEDS_JINJA}")
        lines += [f'PARAMETER stop "{stop}"' for stop in self.stops if _can_be_named(stop)]
        return "\n".join([*lines, *(f"PARAMETER {name} {value:.8g}" for name, value in self.parameters.items())]) + "\n"

    def hub_files(self) -> dict[str, str]:
        """For `ollama run hf.co/...`, which reads no Modelfile."""
        files = {"params": json.dumps({"stop": self.stops, **self.parameters}, indent=1) + "\n"}
        return files | ({"template": self.template} if self.template else {})


def unnamable_stops(tokenizer: Any, stop_ids: list[int]) -> list[Loss]:
    odd = [stop for stop in (tokenizer.decode([number]) for number in stop_ids[1:]) if not _can_be_named(stop)]
    return [
        Loss(f"A Modelfile cannot name the stop token {stop!r}, so Ollama needs it in each request.", "stops")
        for stop in odd
    ]


def _can_be_named(stop: str) -> bool:
    return stop.replace("\n", "").isprintable() and '"' not in stop
