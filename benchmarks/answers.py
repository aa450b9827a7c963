"""Whole answers: of GGUF files beside llama-quantize's, each in llama-server, and of two models that are damaged."""

import argparse
import copy
import json
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

import zssvd_pl
from benchmarks import quality
from benchmarks.gguf_files import Peer
from benchmarks.models import add_model_option
from zssvd_pl.evaluation.server import Server
from zssvd_pl.model.source.dense import SourceModel
from zssvd_pl.runtime.quiet import quiet_libraries

THINGS = ["apple", "river", "violin", "tiger", "bicycle", "moon", "bread", "hammer"]
THINGS += ["rose", "train", "lemon", "castle", "pencil", "whale", "candle"]
AS_JSON = "Give the name and the color of this as JSON: {}."
EXAMPLES = {"grass": "green", "snow": "white"}


def chats() -> Iterator[dict[str, object]]:
    """Half of them ask for JSON, after two examples, without which so small a model gives none. Those are asked too."""
    shown = []
    for name, color in EXAMPLES.items():
        shown.append({"role": "user", "content": AS_JSON.format(name)})
        shown.append({"role": "assistant", "content": json.dumps({"name": name, "color": color})})
    for thing in THINGS:
        yield {"messages": [{"role": "user", "content": f"Describe this in one sentence: {thing}."}]}
        yield {"messages": [*shown, {"role": "user", "content": AS_JSON.format(thing)}]}


def served(file: Path, options: argparse.Namespace, stack: ExitStack) -> str:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [options.programs / "llama-server", "-m", file, "--host", "127.0.0.1", "--port", port, "-c", 1024]
    command += ["-t", options.threads, "--alias", file.stem]
    server = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    stack.callback(server.kill)
    while server.poll() is None:
        time.sleep(0.5)
        with suppress(zssvd_pl.ZSSVDError):
            Server(url := f"http://127.0.0.1:{port}#{file.stem}")
            return url
    raise SystemExit(f"llama-server cannot serve {file}.")


def damaged(source: SourceModel, spelling: str, folder: Path) -> Path:
    """Wherever a token with that `spelling` in it is due, one of the last in the vocabulary wins by a little."""
    model, vocabulary = copy.deepcopy(source.model), source.tokenizer.get_vocab()
    model.config.tie_word_embeddings, model.lm_head.weight = False, copy.deepcopy(model.lm_head.weight)
    head, numbers = model.lm_head.weight.data, sorted(n for word, n in vocabulary.items() if spelling in word)
    head[-len(numbers) :] = 1.02 * head[numbers]
    model.save_pretrained(folder)
    source.tokenizer.save_pretrained(folder)
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("programs", type=Path, help="the folder with llama.cpp's programs")
    add_model_option(parser)
    quality.add_options(parser)
    parser.add_argument("--ours", type=Path, nargs="+", default=[], help="files whose names end in llama.cpp's recipes")
    parser.add_argument("--damaged", action="store_true")
    parser.add_argument("--threads", type=int, default=1)
    options = parser.parse_intermixed_args()
    (folder := quality.runs_of(options)).mkdir(parents=True, exist_ok=True)
    (text := folder / "questions.jsonl").write_text("\n".join(map(json.dumps, chats())), encoding="utf-8")
    with quiet_libraries(), ExitStack() as stack:
        if options.ours:
            peer = Peer(options)
            pairs = ((file, peer.quantized(file.stem.rpartition("-")[2])) for file in options.ours)
            dense, *urls = (served(file, options, stack) for file in (peer.dense(), *sum(pairs, ())))
            print(zssvd_pl.compare(dense, urls, str(text), max_new_tokens=64, output=f"{folder}/served.html"))
        if options.damaged:
            source = SourceModel(options.model)
            lost = {"endless": source.tokenizer.eos_token, "broken": "}"}
            models = [damaged(source, spelling, folder / name) for name, spelling in lost.items()]
            print(zssvd_pl.compare(options.model, models, windows=options.windows, seq_len=options.seq_len))
            page = f"{folder}/damaged.html"
            print(zssvd_pl.compare(options.model, models, str(text), output=page, answers=True, max_new_tokens=64))


if __name__ == "__main__":
    main()
