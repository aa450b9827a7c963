"""The commands that work on a checkpoint. Each function's signature is its command line."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from zssvd_pl.callbacks.export import say_commands, write_outputs
from zssvd_pl.compression.run import Run, attach_text, prepare_calibration
from zssvd_pl.data.datamodule import Reader, TextDataModule
from zssvd_pl.errors import ZSSVDError, require, require_accepted, require_positive, words_of
from zssvd_pl.evaluation.spectra import effective_ranks
from zssvd_pl.export.base import Exporter
from zssvd_pl.module import ZSSVDModule
from zssvd_pl.report.pages import spectra_page
from zssvd_pl.runtime.devices import named_device
from zssvd_pl.runtime.files import is_vacant, write_text
from zssvd_pl.runtime.progress import log


def export(
    ckpt_path: str,
    output: str,
    dense: bool = False,
    name_or_path: str | None = None,
    trust_remote_code: bool = False,
    format: str = "zssvd",
    gguf_template: str | None = None,
    gguf_split_size: str | None = None,
    accept: str | None = None,
) -> None:
    """Write a checkpoint as a model folder.

    Args:
        ckpt_path: The checkpoint of any iteration.
        output: The folder to create, or a .gguf file.
        dense: Multiply the factors out into a stock checkpoint, for runtimes that cannot load them. Saves no space.
        name_or_path: The source model, if it is no longer where the run found it.
        trust_remote_code: Run the Python code that comes with the source model.
        format: gguf for a run of the recipe gguf, or compressed-tensors for one of int4.
        gguf_template: The run's, if it is no longer where the run found it.
        gguf_split_size: Write a GGUF model in parts of at most this size. null is as the run did.
        accept: The ways in which the result may be less than its source, beyond the run's. A refusal names each.
    """
    require(not dense or format == "zssvd", "Give --dense or --format, not both.")
    kind, path = Exporter.named("dense" if dense else format), Path(output).absolute()
    for found in [] if path.is_dir() and is_vacant(path) else [*kind.occupied(path), *filter(Path.exists, [path])]:
        raise ZSSVDError(f"{found} exists; choose a new --output.")
    given = {"gguf_template": gguf_template, "gguf_split_size": gguf_split_size}
    run = _from_checkpoint(ckpt_path, name_or_path, trust_remote_code, **{k: v for k, v in given.items() if v})
    options = run.plan.format.options
    exporter = kind(run.source, replace(options, accept=[*options.accept, *words_of(accept)]))
    exporter.check(run.weights.targets)
    exporter.other_bytes(run.source.model, run.weights.targets)  # which looks at the tokenizer
    require_accepted(exporter.notices, exporter.options.accept, "--accept")
    outputs = {path: exporter}
    write_outputs(run, run.results.iteration, outputs)
    remark = " It is a stock checkpoint of the dense size: it saves no space and no time." if dense else ""
    log.info("Exported iteration %d to %s.%s", run.results.iteration, output, remark)
    say_commands(run, outputs)


def spectra(
    ckpt_path: str,
    output: str = "spectra.html",
    blocks: list[int] | None = None,
    windows: int = 4,
    energy: float = 0.95,
    calibration: str | None = None,
    name_or_path: str | None = None,
    device: str | None = None,
    trust_remote_code: bool = False,
) -> None:
    """Print the effective ranks of weights and gradients as JSON, and plot them.

    Args:
        ckpt_path: The checkpoint of any iteration.
        output: The HTML file to create.
        blocks: The blocks to analyse, counted from 0. null is the first, the middle and the last.
        windows: Calibration windows for the gradient.
        energy: The share of the squared singular values that the effective rank must hold.
        calibration: The text, if not the run's own.
        name_or_path: The source model, if it is no longer where the run found it.
        device: Such as cpu or cuda:1. null is a GPU if there is one.
        trust_remote_code: Run the Python code that comes with the source model.
    """
    require_positive(windows=windows)
    require(0 < energy <= 1, f"--energy must be above 0 and at most 1; got {energy}.")
    require(not Path(output).exists(), f"{output} exists; choose a new --output.")
    run = _from_checkpoint(ckpt_path, name_or_path, trust_remote_code, map_location=named_device(device))
    names = run.plan.structure.blocks
    blocks = sorted({0, (len(names) - 1) // 2, len(names) - 1}) if blocks is None else blocks
    require(blocks and all(0 <= i < len(names) for i in blocks), f"--blocks must be from 0 to {len(names) - 1}.")
    settings = run.results.settings["data"] | {"evaluation": []} | ({"calibration": calibration} if calibration else {})
    require(settings["calibration"], "The run's text was only in memory; give --calibration.")
    text = TextDataModule(**settings).read(Reader.of(run.source.model, run.source.tokenizer), run.progress, True)
    attach_text(run, text)
    calibrated = prepare_calibration(run)
    batches = calibrated.batches(range(min(windows, len(calibrated.corpus.windows))))
    targets = {target.name: target for target in run.weights.targets if target.block in [names[i] for i in blocks]}
    require(targets, "None of these --blocks holds a compressed layer.")
    found = {
        name: effective_ranks(name, run.weights.current(targets[name]), gradient, energy)
        for _, gradients in calibrated.gradient_sums(list(targets.values()), batches, "gradient")
        for (_, name), gradient in gradients.items()
    }
    rows: dict[str, list[dict[str, Any]]] = {}
    for name, target in targets.items():
        rows.setdefault(target.block, []).append(found[name])
    write_text(Path(output), spectra_page(rows, energy))
    print(json.dumps([row for block in rows.values() for row in block], indent=1))


def _from_checkpoint(path: str, name_or_path: str | None, trust_remote_code: bool, **options: Any) -> Run:
    options |= {"name_or_path": name_or_path} if name_or_path else {}
    return ZSSVDModule.load_from_checkpoint(path, trust_remote_code=trust_remote_code, **options).run
