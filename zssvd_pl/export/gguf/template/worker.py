"""Runs llama.cpp's converter, in a process of its own: worker.py CHECKOUT SWITCHES ARGUMENTS...

SWITCHES is JSON. With `streaming`, the converter's output file gets only the metadata. A line of JSON then lists the
tensors on the standard output, and their bytes follow one after the other, so that no unquantized file is written.

It must import nothing of zssvd_pl, as the checkout's own `gguf` has to be the first.
"""

import json
import os
import runpy
import sys
from pathlib import Path
from typing import Any


def _guard_tokenizers(trusted: bool) -> None:
    """For some families the converter runs the model's own code unasked. And it tells splitting rules apart by what a
    tokenizer does, but transformers 5 gives a tokenizer its class's rule in place of the published one."""
    import transformers

    automatic = transformers.AutoTokenizer.from_pretrained

    def from_pretrained(folder: Any, *args: Any, **options: Any) -> Any:
        published = Path(folder, "tokenizer.json").is_file() and not (trusted and options.get("trust_remote_code"))
        read = transformers.PreTrainedTokenizerFast.from_pretrained if published else automatic
        return read(folder, *args, **options | {"trust_remote_code": trusted})

    transformers.AutoTokenizer.from_pretrained = from_pretrained


def _keep_published_configs(base: Any) -> None:
    """The converter is written for transformers 4. Version 5 drops and renames settings as it reads a config, and the
    converter would then write a file that llama.cpp cannot load, or computes otherwise."""
    load, start = base.load_hparams, base.__init__

    def load_hparams(folder: Path, *args: Any, **options: Any) -> dict[str, Any]:
        published = json.loads(Path(folder, "config.json").read_bytes())
        return _in_older_words(_overlaid(load(folder, *args, **options), published))

    def initialize(self: Any, *args: Any, hparams: dict[str, Any] | None = None, **options: Any) -> None:
        start(self, *args, hparams=hparams and _in_older_words(hparams), **options)  # some families read their own

    base.load_hparams, base.__init__ = staticmethod(load_hparams), initialize


def _overlaid(read: Any, published: Any) -> Any:
    if not (isinstance(read, dict) and isinstance(published, dict)):
        return read if published is None else published
    return read | {key: _overlaid(read.get(key), value) for key, value in published.items()}


def _in_older_words(settings: dict[str, Any]) -> dict[str, Any]:
    """For a model that transformers 5 has saved, and where its defaults mislead the converter."""
    family = settings.get("model_type")
    if family == "granitemoehybrid" and settings.get("layer_types"):
        older = {"full_attention": "attention", "linear_attention": "mamba"}
        return settings | {"layer_types": [older.get(kind, kind) for kind in settings["layer_types"]]}
    if family == "nemotron_h":
        signs = {"linear_attention": "M", "mamba": "M", "moe": "E", "mlp": "-"}
        pattern = settings.get("hybrid_override_pattern") or "".join(
            signs.get(kind, "*") for kind in settings["layers_block_type"]
        )
        routing = [key for key in settings if "expert" in key or key in ("n_group", "topk_group")]
        settings = {key: value for key, value in settings.items() if "E" in pattern or key not in routing}
        return settings | {"hybrid_override_pattern": pattern, "num_hidden_layers": len(pattern)}
    if family in ("deepseek_v3", "glm4_moe_lite"):  # transformers has it in its code
        return {"scoring_func": "sigmoid"} | settings
    if family in ("cohere2", "gpt_neox"):
        return {"rotary_pct": (settings.get("rope_parameters") or {}).get("partial_rotary_factor", 1.0)} | settings
    return settings


def _stream_tensors(pipe: Any) -> None:
    import gguf

    writer: Any = gguf.GGUFWriter
    write_header, held = writer.write_header_to_file, dict[str, Any]()

    def header_alone(self: Any, path: Path | None = None) -> None:
        held.update(self.tensors[0])
        self.tensors = [{}]
        write_header(self, path)

    def send(self: Any, **_: Any) -> None:
        self.close()
        listed = [[name, info.dtype.name, [int(length) for length in info.shape]] for name, info in held.items()]
        with open(pipe.fileno(), "w", closefd=False) as text:
            print(json.dumps(listed), file=text)
        for name in list(held):
            held.pop(name).tensor.tofile(pipe)  # it is computed now, and then forgotten

    writer.write_header_to_file, writer.write_tensors_to_file = header_alone, send


def main() -> None:
    checkout, given, *arguments = sys.argv[1:]
    switches = json.loads(given)
    sys.path[:0] = [str(Path(checkout, "gguf-py")), checkout]
    with open(os.dup(1), "wb", buffering=0) as pipe:
        os.dup2(2, 1)  # whatever the converter prints must stay out of the tensors
        _guard_tokenizers(switches["trusted"])
        from conversion import ModelBase

        _keep_published_configs(ModelBase)
        ModelBase.no_mtp = not switches["has_further_layers"]  # its option would refuse families without any
        if switches["streaming"]:
            _stream_tensors(pipe)
        sys.argv[1:] = arguments
        runpy.run_path(str(Path(checkout, "convert_hf_to_gguf.py")), run_name="__main__")


if __name__ == "__main__":
    main()
