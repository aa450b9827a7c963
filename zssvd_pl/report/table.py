"""Finished runs in one table. The signature of `table` is also its command line."""

import csv
import io
import json
import os
import re
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from zssvd_pl.compression.plan.method import CHOICES, SIZES
from zssvd_pl.data.datamodule import ALL_HELD_OUT, HELD_OUT
from zssvd_pl.errors import ZSSVDError, first_line, require
from zssvd_pl.report.card import plain, shown_name
from zssvd_pl.report.figures import METRICS
from zssvd_pl.runtime.files import write_text

_OF_THE_MODEL = ("name_or_path", "revision", *SIZES, "include", "exclude", "format", "rotate", "export", "text_only")
_OF_NO_EFFECT = ("seed", "evaluation", "evaluation_windows", "batch_size", "prompts")
_SIZES = {"kept": ("retention", 1), "bits a weight": ("bits_per_weight", 1), "model MB": ("model_bytes", 1e-6)}
_MARK = "Written by zssvd table"
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}", "\n": " "}


class Figure(NamedTuple):
    """Over a row's seeds. The `spread` is their standard deviation, if there are several."""

    mean: float
    spread: float | None = None

    def written(self, sign: str) -> str:
        return f"{self.mean:.4g}" + (f" {sign} {self.spread:.2g}" if self.spread else "")


class Table(NamedTuple):
    """Each row has, under the `names` of its settings, their values, and then its `figures`. It prints as Markdown."""

    names: list[str]
    figures: list[str]
    rows: list[tuple[list[str], list[Figure | None]]]

    def __str__(self) -> str:
        header, *rows = self._cells(plain, "\u00b1")
        return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))

    def latex(self) -> str:
        header, *rows = (" & ".join(row) + r" \\" for row in self._cells(_in_latex, r"$\pm$"))
        opening = rf"\begin{{tabular}}{{{''.join(['l' for _ in self.names] + ['r' for _ in self.figures])}}}"
        return "\n".join([opening, r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}"])

    def csv(self) -> str:
        """Each spread has a column of its own. No name can be taken for a formula."""
        header = [*self.names, *(f"{name}{end}" for name in self.figures for end in ("", " spread"))]
        rows: list[Any] = [
            [*names, *(part for one in figures for part in one or (None, None))] for names, figures in self.rows
        ]
        cells = (
            [f"'{c}" if isinstance(c, str) and re.match(r"\s*[=+@-]", c) else c for c in row] for row in (header, *rows)
        )
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows(cells)
        return text.getvalue()

    def _cells(self, escaped: Any, sign: str) -> list[list[str]]:
        rows = ([*map(escaped, names), *(one.written(sign) if one else "" for one in row)] for names, row in self.rows)
        return [list(map(escaped, self.names + self.figures)), *rows]


def table(runs: Sequence[str | os.PathLike], output: str | None = None, names: list[str] | None = None) -> Table:
    """Gather finished runs into one table. Those that differ only in their seed share a row.

    Args:
        output: A .md, .tex or .csv file to write it to.
        names: One for each run, to show in place of the settings that differ.
    """
    folders = [Path(run).expanduser() for run in ([runs] if isinstance(runs, str | os.PathLike) else runs)]
    require(folders and len(names or folders) == len(folders), "Give some runs, and with --names one name for each.")
    groups: dict[str, dict[Path, dict[str, Any]]] = {}
    for number, folder in enumerate(folders):
        results = _finished(folder)
        settings = {"name": names[number]} if names else {}
        groups.setdefault(json.dumps(settings | _settings(results)), {})[folder.resolve()] = results
    texts, all_settings = _common_texts(list(groups.values())), list(map(json.loads, groups))
    keys = ["name"] if names else _differing(all_settings) or ["selection"]
    figures = ["seeds", *_SIZES, *(f"{metric} on {text}" for text in texts for metric in METRICS.values())]
    rows = [
        ([_shown(settings.get(key)) for key in keys], _figures(list(group.values()), texts))
        for settings, group in zip(all_settings, groups.values(), strict=True)
    ]
    found = Table(keys, figures, _dense_rows(list(groups.values()), len(keys), texts) + rows)
    if output:
        _write(found, Path(output).expanduser())
    return found


def _finished(folder: Path) -> dict[str, Any]:
    try:
        results = dict(json.loads((folder / "results.json").read_bytes()))
        is_finished = results["exported_iteration"] is not None
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise ZSSVDError(f"{folder} is no run with a results.json that can be read ({first_line(error)}).") from error
    require(is_finished, f"The run in {folder} has not finished; resume it, or leave it out.")
    return results


def _settings(results: Mapping[str, Any]) -> dict[str, Any]:
    model, data, trainer = (results["settings"][part] for part in ("model", "data", "trainer"))
    found = {key: model.get(key) for key in _OF_THE_MODEL} | {"weights": results["fingerprints"]["model"][:8]}
    for kind in (kind for kind in CHOICES if kind in model):
        found[kind] = model[kind]["class_path"]
        found |= {f"{kind}.{key}": value for key, value in model[kind]["init_args"].items()}
    found |= {key: value for key, value in data.items() if key not in _OF_NO_EFFECT}
    return found | {"iterations": len(results["iterations"]) - 1, "precision": trainer["precision"]}


def _differing(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """A choice's option counts only among the rows that have that choice, and the weights among those of one name."""

    def differs(key: str) -> bool:
        within = "name_or_path" if key == "weights" else key.rpartition(".")[0]
        pairs = {(row.get(within), json.dumps(row.get(key))) for row in rows}
        return len(pairs) > len({owner for owner, _ in pairs})

    return list(filter(differs, dict.fromkeys(key for row in rows for key in row)))


def _common_texts(groups: Sequence[Mapping[Path, Mapping[str, Any]]]) -> list[str]:
    """The held-back text goes with the seed, so it serves only if there is no other, and all rows have the same."""
    first, ours = next(iter(groups[0].items()))
    texts = [text for text in ours["dense"] if text not in ALL_HELD_OUT]
    for group in groups:
        seeds = {results["settings"]["data"]["seed"] for results in group.values()}
        require(len(seeds) == len(group), f"{' and '.join(map(str, group))} repeat a seed; leave the copy out.")
        held_back = [{one["fingerprints"]["calibration"] for one in some.values()} for some in (group, groups[0])]
        for folder, results in group.items():
            require(
                results["fingerprints"]["evaluation"] == ours["fingerprints"]["evaluation"]
                and (texts or held_back[0] == held_back[1]),
                f"{first} and {folder} were scored on different texts or windows, so their scores do not compare. Give "
                "all runs the same --data.evaluation, --data.seq_len and --data.evaluation_windows.",
            )
    return texts or [HELD_OUT]


def _figures(runs: Sequence[Mapping[str, Any]], texts: Sequence[str]) -> list[Figure | None]:
    scores = [run["iterations"][run["exported_iteration"]] for run in runs]
    sizes = [
        Figure(statistics.fmean(run["sizes"][key] for run in runs) * unit) if key in runs[0]["sizes"] else None
        for key, unit in _SIZES.values()
    ]
    found = (_figure([one[metric][text] for one in scores if metric in one]) for text in texts for metric in METRICS)
    return [Figure(len(runs)), *sizes, *found]


def _dense_rows(groups: Sequence[Mapping[Path, Any]], width: int, texts: Sequence[str]) -> list[Any]:
    rows, sources = [], {next(iter(group.values()))["fingerprints"]["model"]: list(group.values()) for group in groups}
    for runs in sources.values():
        name = f"dense {_shown(runs[0]['settings']['model']['name_or_path'])}" if len(sources) > 1 else "dense"
        scores = [
            Figure(statistics.fmean(run["dense"][text] for run in runs)) if metric == "perplexity" else None
            for text in texts
            for metric in METRICS
        ]
        rows.append(
            (
                [name, *[""] * (width - 1)],
                [None, Figure(1), None, Figure(runs[0]["sizes"]["dense_model_bytes"] / 1e6), *scores],
            )
        )
    return rows


def _figure(values: Sequence[float]) -> Figure | None:
    return Figure(statistics.fmean(values), statistics.stdev(values) if values[1:] else None) if values else None


def _shown(value: Any) -> str:
    return ", ".join(map(_shown, value)) if isinstance(value, list) else "" if value is None else shown_name(str(value))


def _in_latex(text: str) -> str:
    return re.sub(r"[][\\~^|<>*\n&%$#_{}]", lambda match: _LATEX.get(match[0], f"\\{match[0]}"), text)


def _write(found: Table, path: Path) -> None:
    texts = {".md": f"<!-- {_MARK} -->\n{found}\n", ".tex": f"% {_MARK}\n{found.latex()}\n", ".csv": found.csv()}
    require(path.suffix.lower() in texts, f"--output must end in {', '.join(texts)}; got {path.name}.")
    first = path.read_bytes().partition(b"\n")[0] if path.is_file() else b""
    is_ours = _MARK.encode() in first or b",seeds,seeds spread,kept," in first
    require(is_ours or not path.exists(), f"{path} exists and is no table of ours; choose a new --output.")
    write_text(path, texts[path.suffix.lower()])
