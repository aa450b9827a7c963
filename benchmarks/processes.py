"""Each phase's operations on one, two and four CPU processes: the most that one of them has, over those of a lone one.

An operation counts by the numbers that it writes. The processes wait for each other after every stage of the pipeline,
so there the most is taken stage by stage.
"""

import argparse
import collections
import importlib
import json
import os
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from zssvd_pl.cli import main as zssvd
from zssvd_pl.compression.pipelines.stages import FittedStage
from zssvd_pl.runtime.progress import Progress

PHASES = ("generation", "calibration", "decomposition", "fitting", "truncation", "correction")
SIZES = {"hidden_size": 128, "intermediate_size": 448, "num_key_value_heads": 1, "num_hidden_layers": 4}


class Counter(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.phases, self.stage, self.counts = [""], 0, collections.Counter[str]()

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **kwargs or {})
        if not function.is_view and function.namespace == "aten":
            written = sum(leaf.numel() for leaf in tree_leaves(result) if isinstance(leaf, Tensor))
            self.counts[f"{self.phases[-1]} {self.stage}"] += written
        return result


def count(folder: Path, arguments: list[str]) -> None:
    counter, phase, finish = Counter(), Progress.phase, FittedStage.finish

    @contextmanager
    def noted(progress: Progress, name: str) -> Iterator[None]:
        counter.phases.append(name)
        with phase(progress, name):
            yield
        counter.phases.pop()

    def finished(stage: FittedStage) -> None:
        finish(stage)
        counter.stage += 1

    with mock.patch.object(Progress, "phase", noted), mock.patch.object(FittedStage, "finish", finished), counter:
        zssvd(["fit", *arguments, f"--trainer.default_root_dir={folder}/run"])
    (folder / f"{os.environ['LOCAL_RANK']}.json").write_text(json.dumps(counter.counts))


def longest_paths(folder: Path, processes: int, arguments: list[str]) -> dict[str, int]:
    folder.mkdir()
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        group = os.environ | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}
    command = [sys.executable, "-m", "benchmarks.processes", f"--count={folder}", *arguments]
    command += ["--config=ddp", f"--trainer.devices={processes}"] if processes > 1 else []
    started = [subprocess.Popen(command, env=group | {"LOCAL_RANK": str(index)}) for index in range(processes)]
    if any([process.wait() for process in started]):  # noqa: C419 (all are waited for)
        sys.exit("A process failed.")
    counts = [collections.Counter(json.loads(file.read_text())) for file in folder.glob("*.json")]
    steps = set().union(*counts)
    return {phase: sum(max(c[step] for c in counts) for step in steps if step.startswith(phase)) for phase in PHASES}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=Path, help=argparse.SUPPRESS)
    options, more = parser.parse_known_args()
    if options.count:
        return count(options.count, more)
    tiny = importlib.import_module("tests.tiny")
    with tempfile.TemporaryDirectory() as scratch:
        tiny.make_model(**SIZES).save_pretrained(scratch)
        tiny.make_tokenizer().save_pretrained(scratch)
        Path(scratch, "text.txt").write_text(tiny.TEXT, encoding="utf-8")
        arguments = ["--config=gguf", "--model.bits_per_weight=5", f"--model.name_or_path={scratch}", "--prompts=[]"]
        arguments += [f"--data.calibration={scratch}/text.txt", "--data.seq_len=16", "--data.calibration_windows=512"]
        arguments += ["--data.batch_size=64", "--model.save_statistics=false", "--model.correction.skip_below=0"]
        arguments += ["--trainer.accelerator=cpu", *more]
        paths = {number: longest_paths(Path(scratch, str(number)), number, arguments) for number in (1, 2, 4)}
    print(f"| processes | {' | '.join(PHASES)} |\n|{' --- |' * (len(PHASES) + 1)}")
    for number in (2, 4):
        print(f"| {number} | {' | '.join(f'{paths[number][phase] / paths[1][phase]:.2f}' for phase in PHASES)} |")
    return None


if __name__ == "__main__":
    main()
