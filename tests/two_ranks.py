"""DDP and FSDP2 on two real processes, against one process."""

import contextlib
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import zssvd_pl
from tests import tiny
from tests.lockstep import in_lockstep
from tests.model import families

FEW = ["--data.calibration_windows=7", "--trainer.max_epochs=1"]
SEQUENTIAL = ["--config=best", "--model.whitening.sinks=true"]
BYTES = [*FEW, "--model.retention=null", "--model.target_bytes=20kB", "--data.generated_share=0"]
DISTILLED = [f"--model.correction.{one}" for one in ("windows_per_step=3", "skip_below=0", "text_share=0.8")]
CASES = {
    "uneven": [*FEW, "--model.selection.tokens=160", "--model.correction.tokens=96", "--data.batch_size=2"],
    "one window": [*FEW, "--data.calibration_windows=1", "--data.evaluation_windows=1", "--model.whitening.ridge=0.1"],
    "best": ["--config=best", *FEW, "--model.correction.windows_per_step=3", "--trainer.max_epochs=2"],
    "generated": [*FEW, "--data.generated_share=20", "--data.batch_size=32", "--trainer.max_epochs=0"],
    "bounded": ["--config=remap", *FEW, "--model.memory_limit=1kB", "--model.save_statistics=false"],
    "best, bounded": [*SEQUENTIAL, *FEW, "--model.correction.windows_per_step=3", "--model.memory_limit=1kB"],
    "64 bits": [*FEW, "--trainer.precision=64-true"],
    "max_kl": [*FEW, "--model.retention=null", "--model.max_kl=0.2", "--prompts=[The, A b]"],
    "dip": ["--config=baselines/dip-svd", *FEW[:1], "--model.selection.windows=3"],
    "dobi": ["--config=baselines/dobi-svd", *FEW[:1], "--model.selection.steps=1", "--model.selection.windows=3"],
    "pruned": ["--config=pruned", *FEW, "--model.correction.windows_per_step=3", "--data.generated_share=0"],
    "trained": ["--config=pruned", "--data.generated_share=0", "--data.batch_size=16", "--trainer.max_epochs=0"],
    "sliced": ["--config=baselines/slicegpt", *FEW[:1], "--trainer.max_epochs=0"],
    "taylor": ["--config=baselines/llm-pruner", *FEW[:1], "--trainer.max_epochs=0"],
    "recompute": ["--config=ablations/recompute", *FEW],
    "experts": [*FEW, "--model.whitening.ridge=0.01"],
    "experts, best": [*SEQUENTIAL, *FEW, "--model.correction.windows_per_step=3"],
    "experts, pruned": ["--config=pruned", *FEW, "--data.generated_share=0", "--trainer.max_epochs=0"],
    "gguf": ["--config=gguf", *BYTES, "--model.target_bytes=55kB", *DISTILLED],
    "trellis": ["--config=trellis", *BYTES, "--model.correction=Requantization"],
    "w4a4": ["--config=nvfp4", "--config=w4a4", *BYTES, "--model.target_bytes=50kB", "--trainer.max_epochs=0"],
    "packed": ["--config=mixed", *BYTES, *DISTILLED],
}
ROUNDED = ("packed", "gguf", "trellis", "w4a4")


def resumed(run, iteration):
    return ["--ckpt_path", run / f"checkpoints/iteration-00{iteration}.ckpt"]


@contextlib.contextmanager
def started(arguments, **options):
    """Two Python processes of one group, as an outside launcher starts them."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        group = os.environ | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}
    command = [sys.executable, *arguments]
    ranks = [subprocess.Popen(command, env=group | {"LOCAL_RANK": str(rank)}, **options) for rank in range(2)]
    try:
        yield ranks
    finally:
        for rank in ranks:
            rank.kill()


class Pair:
    """Two processes that run one command after another."""

    def __init__(self, stack, options=(), tolerance=1e-3):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": Path(__file__).parents[1]}
        self.start = lambda: stack.enter_context(started(["-m", "tests.rank_worker"], **pipes))
        self.ranks, self.options, self.tolerance = self.start(), options, tolerance

    def run(self, strategy, arguments, codes=None):
        arguments = [*map(str, arguments), f"--config={strategy}", "--trainer.devices=2", *self.options]
        for rank in self.ranks:
            print(json.dumps([arguments, codes and str(codes), 10 * self.tolerance]), file=rank.stdin, flush=True)
        if not all("done\n" in rank.stdout for rank in self.ranks):
            self.ranks = self.start()
            pytest.fail("a rank has ended")

    def assert_alike(self, one, other):
        ours, theirs = tiny.results_of(other), tiny.results_of(one)
        assert self.options or (tiny.ranks_of(other) == tiny.ranks_of(one) and ours["answers"] == theirs["answers"])
        assert len(ours["answers"]) == len(theirs["answers"])
        assert ours["dense"] == pytest.approx(theirs["dense"], rel=self.tolerance**2)
        assert tiny.perplexities(other) == pytest.approx(tiny.perplexities(one), rel=self.tolerance)
        exported = [tiny.plain_perplexity(zssvd_pl.load(run / "model")) for run in (one, other)]
        assert exported[0] == pytest.approx(exported[1], rel=self.tolerance)

    def compare_with_one(self, name, strategy, fit, fit_arguments, folder):
        case, codes = CASES[name], folder / "codes" if name in ROUNDED else None
        if name.startswith("experts"):  # so many that the ranks route otherwise
            families.make("gpt_oss", num_local_experts=12, num_experts_per_tok=1).save_pretrained(folder / "experts")
            tiny.make_tokenizer().save_pretrained(folder / "experts")
            case = [*case, f"--model.name_or_path={folder}/experts", "--model.include=[experts]"]
        with in_lockstep(codes, leading=True) if codes else contextlib.nullcontext():
            one = fit(*case)
        self.run(strategy, fit_arguments(many := folder / "two/run", *case), codes)
        self.assert_alike(one, many)
        return case, many
