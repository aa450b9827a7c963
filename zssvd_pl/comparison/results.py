"""What a comparison has found, as plain data, and as a table, JSON or a page."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from zssvd_pl.errors import require
from zssvd_pl.evaluation.answers import SHARES, Share
from zssvd_pl.evaluation.server import is_url
from zssvd_pl.report import charts
from zssvd_pl.report.card import shown_name
from zssvd_pl.report.figures import aligned_table
from zssvd_pl.report.markup import page, paragraph, table
from zssvd_pl.runtime.files import absolute_if_local, write_text
from zssvd_pl.runtime.sizes import format_size

Rows = tuple[list[str], list[list[str]]]

FIGURES = ("bytes", "kl", "kl_99", "kl_ends", "top1", *SHARES, "first_token", "tokens_per_second")
_MARKS = {".json": b'"written_by": "zssvd compare"', ".html": b"<title>Distance from"}


class Compared(NamedTuple):
    """One model, with None for what was not measured.

    Attributes:
        kl: The mean in nats per token, with its `standard_error` and 99th percentile.
        top1: How often its likeliest token is the dense model's.
        kl_ends: The mean where an answer or its thinking ends.
        kl_by_position: The mean from each of these positions to the next.
        shares: Of its answers, by the names `ended`, `thought`, `parsed`, `same` and `matched`.
        first_token: A server's median seconds to it, and its `tokens_per_second` over all requests.
        differing: The question, the dense model's answer and its own, for those that differ most.
    """

    name: str
    bytes: int | None = None
    kl: float | None = None
    standard_error: float | None = None
    kl_99: float | None = None
    top1: float | None = None
    kl_ends: float | None = None
    kl_by_position: Mapping[int, float] | None = None
    shares: Mapping[str, Share] = {}
    first_token: float | None = None
    tokens_per_second: float | None = None
    differing: tuple[tuple[str, str, str], ...] = ()

    def figures(self) -> dict[str, Any]:
        """As the JSON has them."""
        found = {key: None if isinstance(v, float) and math.isnan(v) else v for key, v in self._asdict().items()}
        found = {key: value for key, value in found.items() if key not in ("shares", "differing")}
        found |= {name: self.shares[name].share if name in self.shares else None for name in SHARES}
        return found | {
            "intervals": {name: dict(list(share._asdict().items())[1:]) for name, share in self.shares.items()}
        }


class Comparison(NamedTuple):
    """The `models` in the order given. Their KL is on so many `tokens` of a `text`, which is described in words.

    Attributes:
        unmet: A sentence for each bound that a model does not meet.
        page: The file that it was written to.
    """

    dense: Compared
    models: list[Compared]
    tokens: int
    text: str
    questions: int
    unmet: list[str]
    page: Path | None

    def __str__(self) -> str:
        parts = [f"{aligned_table(*rows)}\n\n{words}" for _, words, rows in self._tables(lambda name: name)]
        return "\n\n".join(parts) + (f" See {self.page}" if self.page else "")

    def write(self, path: Path) -> None:
        if path.suffix.lower() == ".json":
            found: dict[str, Any] = {"written_by": "zssvd compare", "dense": self.dense.figures()}
            found |= {"models": [model.figures() for model in self.models]}
            found |= {key: getattr(self, key) for key in ("tokens", "text", "questions", "unmet")}
            return write_text(path, json.dumps(found, indent=1) + "\n")
        sections = {title: paragraph(words) + table(*rows) for title, words, rows in self._tables(_public)}
        if scored := [model for model in self.models if model.kl is not None]:
            scale, unit = (1e9, "GB") if max(one.bytes or 0 for one in scored) >= 1e9 else (1e6, "MB")
            marks: dict[str, Any] = {
                f"{number}. {_public(one.name)}": ((one.bytes or 0) / scale, one.kl, one.standard_error)
                for number, one in enumerate(scored, 1)
            }
            sections = {"KL against size": charts.points(marks, f"model, {unit}", "mean KL")} | sections
        for number, one in enumerate(self.models, 1):
            shown = table(["question", "dense", _public(one.name)], one.differing, prose=True) if one.differing else ""
            sections[f"Where {number}. {_public(one.name)} differs most"] = shown
        write_text(path, page(f"Distance from {_public(self.dense.name)}", sections))

    def _tables(self, named: Any) -> list[tuple[str, str, Rows]]:
        found, dense = [], named(self.dense.name)
        if scored := [model for model in self.models if model.kl is not None]:
            rows = [
                [
                    named(m.name),
                    f"{m.bytes:,}",
                    f"{m.kl:.4g} \u00b1 {m.standard_error:.2g}",
                    f"{m.kl_99:.3g}",
                    f"{m.top1:.1%}",
                ]
                for m in scored
            ]
            words = f"KL from {dense}, which takes {format_size(self.dense.bytes or 0)}, in nats per token"
            header = ["model", "bytes", "mean KL", "99th percentile", "top-1"]
            found.append(("KL", f"{words}, on {self.tokens:,} tokens of {self.text}.", (header, rows)))
            places = [f"from {start}" for start in scored[0].kl_by_position or ()]
            rows = [
                [named(m.name), *(_cell(kl, ".3g") for kl in (*(m.kl_by_position or {}).values(), m.kl_ends))]
                for m in scored
            ]
            if places[1:] or scored[0].kl_ends is not None:
                words = "KL by the position in the window, and where an answer or its thinking ends."
                found.append(("KL by position", words, (["model", *places, "at the ends"], rows)))
        if self.questions:
            models = [self.dense, *self.models]
            shares = [name for name in SHARES if any(name in model.shares for model in models)]
            timed = any(model.first_token for model in models)
            header = [
                "answers of",
                *(SHARES[name] for name in shares),
                *(["first token, s", "tokens/s"] if timed else []),
            ]
            rows = [
                [
                    named(m.name),
                    *(str(m.shares.get(name, "")) for name in shares),
                    _cell(m.first_token, ".3g"),
                    _cell(m.tokens_per_second, ".4g"),
                ][: len(header)]
                for m in models
            ]
            words = (
                f"Greedy answers to {self.questions} questions, with 95% intervals. The first row is the dense model."
            )
            found.append(("Answers", words, (header, rows)))
        return found


def require_replaceable(path: Path) -> None:
    mark = _MARKS.get(path.suffix.lower())
    require(mark, f"--output must end in .html or .json; got {path.name}.")
    is_ours = path.is_file() and bool(mark and mark in path.read_bytes()[:400])
    require(is_ours or not path.exists(), f"{path} exists and is no comparison; choose a new --output.")


def _public(name: str) -> str:
    return name if is_url(name) else shown_name(absolute_if_local(name))


def _cell(value: float | None, style: str) -> str:
    return "" if value is None else format(value, style)
