"""Whether a model's GGUF file comes from a template, and from which."""

import re
from pathlib import Path

from huggingface_hub import hf_hub_download

from zssvd_pl.errors import ZSSVDError, require
from zssvd_pl.export.gguf.template.sources import Converter, Template, TemplateFile
from zssvd_pl.export.gguf.tokenizer import UnknownRule, vocabulary_of
from zssvd_pl.model.source.dense import SourceModel, reading
from zssvd_pl.model.source.gguf.architectures import is_described
from zssvd_pl.model.source.gguf.files import parts_of
from zssvd_pl.runtime.converter import SCRIPT, cached_converter

_ON_THE_HUB = re.compile(r"(\w[\w.-]*/[\w.-]+)/(.+\.gguf)")
_WITH_TEMPLATES = ("deepseek_v4", "kimi_k3")  # the converter takes theirs from its own files
FETCH = "Run `zssvd converter` once to fetch it"


def template_for(source: SourceModel, named: str | None) -> Template | None:
    """None where we describe the model ourselves. Nothing is fetched but a file that is `named`."""
    cached, kind = _cached(), source.config.model_type
    if not named and is_described(source.config) and not (cached and _splits_by_another_rule(source)):
        return None
    require(not source.rotate, "A GGUF file from a template cannot be rotated; leave out --model.rotate.")
    template = _named(named) if named else cached
    require(
        template,
        f"A GGUF file of a {kind} model needs llama.cpp's converter. {FETCH}, or give a checkout of llama.cpp or a "
        "BF16 GGUF file of this model as --model.gguf_template.",
    )
    classes = [name for part in (source.config, source.config.get_text_config()) for name in part.architectures or ()]
    require(
        not isinstance(template, Converter) or template.knows(classes),
        f"llama.cpp's converter does not know {kind} models. Give a newer checkout as --model.gguf_template, or "
        "compress it for transformers or vLLM.",
    )
    require(
        not isinstance(template, Converter)
        or kind not in _WITH_TEMPLATES
        or (template.path / "models/templates").is_dir(),
        f"This copy of llama.cpp's converter lacks the chat template of {kind} models. {FETCH} anew.",
    )
    return template


def checkout_for(named: str | None) -> Path | None:
    """The converter's that is `named`, or else the one that has been fetched."""
    converter = _named(named) if named and Path(named).expanduser().is_dir() else _cached()
    return converter.path if converter else None


def _cached() -> Converter | None:
    return Converter(cached_converter()) if (cached_converter() / SCRIPT).is_file() else None


def _named(name: str) -> Template:
    path = Path(name).expanduser()
    if path.is_dir():
        require(
            (path / SCRIPT).is_file(), f"{path} is no checkout of llama.cpp, as it has no {SCRIPT}; check the path."
        )
        require((path / "conversion").is_dir(), f"The checkout {path} is too old; update it, or run `zssvd converter`.")
        return Converter(path.absolute())
    if path.is_file() or not (place := _ON_THE_HUB.fullmatch(name)):
        require(
            path.is_file(),
            f"--model.gguf_template {name} does not exist; a file on the hub is OWNER/REPOSITORY/FILE.gguf.",
        )
        return TemplateFile(path.absolute())
    with reading(f"the template {name}"):
        files = [hf_hub_download(place[1], part.as_posix()) for part in parts_of(Path(place[2]))]
    return TemplateFile(Path(files[0]))


def _splits_by_another_rule(source: SourceModel) -> bool:
    try:
        if not source.gguf_files:
            vocabulary_of(source.tokenizer, len(source.skeleton.get_input_embeddings().weight), source.reader)
    except ZSSVDError as error:
        return isinstance(error, UnknownRule)
    return False
