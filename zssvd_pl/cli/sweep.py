"""`zssvd sweep`: one `fit` for each size, which share the source, the text, its statistics and the dense scores."""

import json
import math
import shlex
from pathlib import Path
from typing import Any

from zssvd_pl.choices import overlaid
from zssvd_pl.cli.arguments import given_keys, joined, pairs_of, parsed_yaml
from zssvd_pl.cli.fit import given_settings
from zssvd_pl.compression.plan.method import SIZES
from zssvd_pl.errors import require
from zssvd_pl.job import Job, sized
from zssvd_pl.report.card import public_name
from zssvd_pl.report.figures import METRICS, aligned_table, sweep_table
from zssvd_pl.report.pages import sweep_page
from zssvd_pl.runtime.files import write_text
from zssvd_pl.runtime.progress import log
from zssvd_pl.runtime.sizes import parse_size
from zssvd_pl.trainer import DEFAULT_RUN

_USUAL = {"retention": [0.5, 0.6, 0.7, 0.8, 0.9], "bits_per_weight": [2.25, 2.75, 3.25, 3.75, 4.25]}
_LARGEST = {"retention": 1, "bits_per_weight": 64}
_FOLDER, _EPOCHS = "--trainer.default_root_dir", "--trainer.max_epochs"


def run(command: str, arguments: list[str]) -> None:
    given = dict(pairs := pairs_of(arguments))
    require("--ckpt_path" not in given, "A sweep does not resume. Run it in a new folder; it reuses saved statistics.")
    ours = {"--sizes", _FOLDER, _EPOCHS, *(f"--model.{name}" for name in SIZES)}
    common = [*(pair for pair in pairs if pair[0] not in ours), (_EPOCHS, given.get(_EPOCHS) or "0")]
    root = [(_FOLDER, given[_FOLDER])] if _FOLDER in given else []
    settings = given_settings(command, [*common, *root, *((f"--model.{name}", "null") for name in SIZES)])
    job, folder = Job(overlaid(settings)), Path(settings["trainer"].get("default_root_dir", DEFAULT_RUN))
    earlier = any((folder / name).exists() for name in ("sweep.json", "sweep.html", "sizes"))
    require(not earlier, f"{folder} holds an earlier sweep; choose another {_FOLDER}.")
    plain = job.module.method.storage.default_size[0]
    if (listed := given.get("--sizes")) is None:
        plan = job.plan(plain, _LARGEST[plain])
        listed = str(_within(_USUAL[plain], *plan.budget.reach(plan.structure.targets)))
    sizes = _sizes(listed, plain)
    if ignored := [option for name in SIZES if given.get(option := f"--model.{name}") not in (None, "null")]:
        log.warning("Notice: %s is not used; a sweep takes its sizes from --sizes, here %s.", ignored[0], listed)
    plans = [job.plan(*size) for size in sizes.values()]  # one that is out of reach must not wait for the calibration

    points, preset = list[dict[str, Any]](), [n for n in SIZES if n in given_keys(common)["model"]]
    with job.sharing_statistics(plans[0], folder / ".sweep-statistics"):
        for label, (name, value) in sizes.items():
            if job.processes.index == 0:
                log.info("Size %s, %d of %d ...", label, len(points) + 1, len(sizes))
            trainer = {"enable_checkpointing": False, "logger": False, "default_root_dir": f"{folder}/sizes/{label}"}
            results = job.fit(sized(name, value) | {"trainer": trainer}, export=False).report()
            others = [f"--model.{other}=null" for other in preset if other != name]
            line = [
                "zssvd",
                "fit",
                *joined(common),
                *others,
                f"--model.{name}={value}",
                f"{_FOLDER}={folder}/fit-{label}",
            ]
            points.append(_point(label, results) | {"command": shlex.join(line)})
    if job.processes.index == 0:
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
