"""A model of a run's time on a GPU, for a machine that has none. In a clone:

    python -m benchmarks.gpu_meter --config vllm --model.bits_per_weight 4.25 [more options of fit]

It makes a dry run on the simulated device, of two blocks of Llama 3 8B with a tiny vocabulary, and charges each
operation by `benchmarks.metering`. The minutes are for 32 blocks, without the head, loading, the host's own arithmetic,
files or offloading. So they are a lower bound, and a guide to what to mend. Only a real card gives a result.
"""

import argparse
import importlib
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any
from unittest import mock

from torch import Tensor
from torch.nn.functional import rms_norm

from benchmarks.metering import CARDS, Meter
from benchmarks.wide_model import BLOCKS_OF_8B, save_blank
from zssvd_pl.cli import main as zssvd
from zssvd_pl.model.passes import norms
from zssvd_pl.portable.kernel_launch_zssvd import Launch
from zssvd_pl.runtime.progress import Progress

_BLOCKS = 2


class _Exporting(Exception):
    """Ends the run."""


def metered_run(options: list[str], shrink: int, scratch: Path) -> Meter:
    tiny, simulated, dry = map(importlib.import_module, ("tests.tiny", "tests.device.simulated", "tests.device.dry"))
    save_blank(scratch / "model", _BLOCKS, 1024, shrink)
    tiny.make_tokenizer().save_pretrained(scratch / "model")
    (scratch / "text.txt").write_text(tiny.TEXT * (1 + 2_000_000 // shrink // len(tiny.TEXT)), encoding="utf-8")
    simulated.install()
    meter = Meter()
    with dry.dry_run(2**21 // shrink**2), dry.with_gpu_kernels():
        compute, transfer, book = simulated.compute, simulated.transfer, Progress._book  # noqa: SLF001

        def computed(op: Any, arguments: dict[str, Any], written: list[str]) -> Any:
            meter.operation(op, arguments, result := compute(op, arguments, written))
            return result

        def copied(target: Tensor, source: Tensor) -> None:
            ends = sys._getframe(1).f_locals  # noqa: SLF001
            crosses = ends["source"].device != ends["target"].device
            waits = crosses and not (ends["non_blocking"] and ends["source"].is_cpu)
            meter.charge(moved=target.nbytes + source.nbytes, copied=crosses * target.nbytes, waits=waits)
            transfer(target, source)

        def booked(progress: Progress) -> None:
            meter.phases = progress._phases  # noqa: SLF001
            book(progress)

        def launched(launch: Launch, *tensors: Tensor) -> None:
            meter.kernel(launch, tensors)
            dry.launched(launch, *tensors)

        fixed = {"model.name_or_path": scratch / "model", "data.calibration": scratch / "text.txt"}
        fixed |= {"trainer.default_root_dir": scratch / "run"}
        flags = ["--data.evaluation=[]", "--data.prompts=[]", "--data.generated_share=0"]
        flags += ["--model.save_statistics=false", "--trainer.enable_checkpointing=false"]
        flags += [f"--trainer.{part}={simulated.NAME}" for part in ("accelerator", "strategy")]
        with (
            mock.patch.multiple(simulated, compute=computed, transfer=copied, CAPACITY=80 * 10**9),
            mock.patch.object(Progress, "_book", booked),
            mock.patch.object(Launch, "__call__", launched),
            mock.patch("torch.nn.functional.scaled_dot_product_attention", meter.attention),
            mock.patch.object(norms, "rms_norm", lambda x, *more: (rms_norm if x.is_cpu else meter.norm)(x, *more)),
            mock.patch("zssvd_pl.callbacks.export.write_outputs", side_effect=_Exporting),
            suppress(_Exporting),
        ):
            zssvd(["fit", *options, *flags, *(f"--{key}={value}" for key, value in fixed.items())])
    return meter


def report(meter: Meter, places: int) -> None:
    times, keys = BLOCKS_OF_8B / _BLOCKS, ["launches", "waits", "GB", *CARDS["H100"].rates]
    cards = " | ".join(f"{name}, s" for name in CARDS)
    print(f"\n| phase, for 32 blocks | {cards} | {' | '.join(keys[:3])} | TFLOP: {' | '.join(keys[3:])} |")
    for phase in meter.seconds["H100"]:
        cells = [*(seconds[phase] for seconds in meter.seconds.values()), *(meter.counts[phase, key] for key in keys)]
        print(f"| {phase} | {' | '.join(f'{times * cell:,.0f}' for cell in cells)} |")
    for name, spent in meter.places.items():
        longest = (f"{place} {times * seconds:.0f}" for place, seconds in spent.most_common(places))
        print(f"seconds on the {name}:", ", ".join(longest))
    minutes = (f"{name} {times * sum(seconds.values()) / 60:.1f}" for name, seconds in meter.seconds.items())
    print("minutes:", ", ".join(minutes))


def main() -> None:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter, allow_abbrev=False)
    parser.add_argument("--shrink", type=int, default=1, help="divides the widths, to try the command")
    parser.add_argument("--places", type=int, default=16, help="list so many functions")
    own, options = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as scratch:
        report(metered_run(options, own.shrink, Path(scratch)), own.places)


if __name__ == "__main__":
    main()
