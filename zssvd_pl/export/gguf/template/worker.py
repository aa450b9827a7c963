"""Runs llama.cpp's converter, in a process of its own: worker.py CHECKOUT TRUST STREAM ARGUMENTS...

With STREAM, the converter's output file gets only the metadata. A line of JSON then lists the tensors on the standard
output, and their bytes follow one after the other, so that no unquantized file is ever written.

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
    checkout, trusted, streaming, *arguments = sys.argv[1:]
    sys.path[:0] = [str(Path(checkout, "gguf-py")), checkout]
    with open(os.dup(1), "wb", buffering=0) as pipe:
        os.dup2(2, 1)  # whatever the converter prints must stay out of the tensors
        _guard_tokenizers(trusted == "True")
        if streaming == "True":
            _stream_tensors(pipe)
        sys.argv[1:] = arguments
        runpy.run_path(str(Path(checkout, "convert_hf_to_gguf.py")), run_name="__main__")


if __name__ == "__main__":
    main()
