"""`zssvd sweep`: one `fit` for each size, which share the source, the text, its statistics and the dense scores."""

import json
import math
import shlex
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

from lightning.pytorch.cli import LightningCLI

from zssvd_pl import recipes
from zssvd_pl.cli.arguments import pairs_of, parsed_yaml
from zssvd_pl.cli.series import Series
from zssvd_pl.compression.plan.method import SIZES
from zssvd_pl.errors import require
from zssvd_pl.report.card import public_name
from zssvd_pl.report.figures import METRICS, aligned_table, sweep_table
from zssvd_pl.report.pages import sweep_page
from zssvd_pl.runtime.files import write_text
from zssvd_pl.runtime.progress import log
from zssvd_pl.runtime.sizes import parse_size
from zssvd_pl.trainer import processes_of, workload_of

_USUAL = {"retention": [0.5, 0.6, 0.7, 0.8, 0.9], "bits_per_weight": [2.25, 2.75, 3.25, 3.75, 4.25]}
_LARGEST = {"retention": 1, "bits_per_weight": 64}
_FOLDER, _EPOCHS = "--trainer.default_root_dir", "--trainer.max_epochs"


def sweep(arguments: list[str], configure: Callable[[list[str]], LightningCLI]) -> None:
    """`configure` builds the module, the data and the trainer of a `fit` command line."""
    given = dict(pairs := pairs_of(arguments))
    require("--ckpt_path" not in given, "A sweep does not resume. Run it in a new folder; it reuses saved statistics.")
    ours = {"--sizes", _FOLDER, _EPOCHS, *(f"--model.{name}" for name in SIZES)}
    common = [option if value is None else f"{option}={value}" for option, value in pairs if option not in ours]
    common.append(f"{_EPOCHS}={given.get(_EPOCHS) or 0}")
    unsized = [f"--model.{name}=null" for name in SIZES]  # a recipe may have a size of its own
    root = [f"{_FOLDER}={given[_FOLDER]}"] if _FOLDER in given else []
    first = configure([*common, *unsized, *root])
    module, folder = first.model, Path(first.trainer.default_root_dir)
    earlier = any((folder / name).exists() for name in ("sweep.json", "sweep.html", "sizes"))
    require(not earlier, f"{folder} holds an earlier sweep; choose another {_FOLDER}.")
    work = workload_of(first.trainer, processes_of(first.trainer), module.source.skeleton, first.datamodule)
    plain = module.method.storage.default_size[0]
    if (listed := given.get("--sizes")) is None:
        plan = module.plan(work, module.resources, method=module.method.sized(plain, _LARGEST[plain]))
        listed = str(_within(_USUAL[plain], *plan.budget.reach(plan.structure.targets)))
    sizes = _sizes(listed, plain)
    if ignored := [option for name in SIZES if given.get(option := f"--model.{name}") not in (None, "null")]:
        log.warning("Notice: %s is not used; a sweep takes its sizes from --sizes, here %s.", ignored[0], listed)
    # A size that cannot be reached must not wait for the calibration.
    plans = [module.plan(work, module.resources, method=module.method.sized(*size)) for size in sizes.values()]

    series, points = Series(first, plans[0], folder / ".sweep-statistics"), list[dict[str, Any]]()
    quiet, preset = ["--trainer.enable_checkpointing=false", "--trainer.logger=false"], _sizes_in_recipes(pairs)
    with closing(series):
        for label, (name, value) in sizes.items():
            cli = configure([*common, *unsized, f"--model.{name}={value}", *quiet, f"{_FOLDER}={folder}/sizes/{label}"])
            cli.model.writes_model = False
            if cli.trainer.is_global_zero:
                log.info("Size %s, %d of %d ...", label, len(points) + 1, len(sizes))
            results, process_index = series.fit(cli), cli.trainer.global_rank
            others = [f"--model.{other}=null" for other in preset if other != name]
            command = ["zssvd", "fit", *common, *others, f"--model.{name}={value}", f"{_FOLDER}={folder}/fit-{label}"]
            points.append(_point(label, results) | {"command": shlex.join(command)})
            del cli
    if process_index == 0:
        record = {"model": public_name(results), "dense": results["dense"]}
        record |= {"dense_model_bytes": results["sizes"]["dense_model_bytes"]}
        _publish(record | {"points": sorted(points, key=lambda point: point["model_bytes"])}, folder)


def _within(usual: list[float], least: float, most: float) -> list[float]:
    """The usual sizes, moved up to where the model and the format can reach them, and together if they must."""
    low = max(usual[0], math.ceil(100 * least) / 100)
    high = max(low, min(low + usual[-1] - usual[0], math.ceil(100 * most) / 100))
    return sorted({round(low + (high - low) * step / (len(usual) - 1), 2) for step in range(len(usual))})


def _sizes(given: str, plain: str) -> dict[str, tuple[str, Any]]:
    """By its label, the option that each size sets and its value. A bare number is one of the option `plain`."""
    values = parsed_yaml("--sizes", given)
    values = values if isinstance(values, list) else [values]
    usable = values and all(type(value) in (int, float, str) for value in values)
    require(usable, f"--sizes must be a list such as '[0.4, 0.6]' or '[3GB, 4GB]'; got {given}.")
    return {
        str(value).replace(" ", ""): ("target_bytes", parse_size(value, "--sizes"))
        if isinstance(value, str)
        else (plain, value)
        for value in values
    }


def _sizes_in_recipes(pairs: list[tuple[str, str | None]]) -> list[str]:
    sections = [
        recipes.read(value).get("model", {}) for option, value in pairs if option in ("-c", "--config") and value
    ]
    return [name for name in SIZES if any(section.get(name) is not None for section in sections)]


def _point(label: str, results: dict[str, Any]) -> dict[str, Any]:
    scores = results["iterations"][results["exported_iteration"]]
    sizes = {name: results["sizes"][name] for name in ("retention", "bits_per_weight", "model_bytes")}
    return {"size": label, **sizes, "iteration": scores["iteration"], **{metric: scores[metric] for metric in METRICS}}


def _publish(record: dict[str, Any], folder: Path) -> None:
    write_text(folder / "sweep.json", json.dumps(record, indent=1) + "\n")
    write_text(folder / "sweep.html", sweep_page(record))
    print(aligned_table(*sweep_table(record)))
    print(f"\nPlots: {folder / 'sweep.html'}\nEach size's report: {folder / 'sizes'}\n\nTo make one of these models:")
    print(*(point["command"] for point in record["points"]), sep="\n")
    if not any(point["iteration"] for point in record["points"]):
        print(f"Leave out {_EPOCHS}=0 for the recipe's correction, which usually brings a model closer.")
