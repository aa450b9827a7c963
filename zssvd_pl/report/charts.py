"""Charts as inline SVG, drawn by matplotlib. Each is narrow enough for a phone, and their labels stay text."""

import io
import itertools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

Points = Sequence[Sequence[float]]

_SETTINGS: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "zssvd",
    "text.parse_math": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "#e4e4e4",
    "legend.frameon": False,
}
_WIDTH = 3.6  # inches
_LOG_SPAN = 8  # values that span more than this factor get a logarithmic axis, if they may have one


def lines(
    series: Mapping[str, Points],
    x_label: str,
    y_label: str,
    levels: Mapping[str, float] | None = None,
    log: bool = False,
) -> str:
    """One line for each series. `levels` adds a dashed level in the colour of the series of the same name."""
    levels = levels or {}
    xs, ys = ([point[axis] for points in series.values() for point in points] for axis in (0, 1))
    ys += levels.values()
    with _figure(_WIDTH, 0.7 * _WIDTH) as (axes, svg):
        drawn = []
        for name, points in series.items():
            drawn += axes.plot(*zip(*points, strict=True), marker="o" if len(points) <= 40 else None, markersize=4)
            if name in levels:
                axes.axhline(levels[name], color=drawn[-1].get_color(), linestyle="--", linewidth=1)
        span = max(ys) / min(ys) if log and min(ys) > 0 else 1
        if span > _LOG_SPAN:
            axes.set_yscale("log")
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if span < 1000 else (1,)))
            axes.yaxis.set_minor_locator(NullLocator())
        else:
            axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
            if log and not levels:  # a loss, whose small changes should look small
                axes.set_ylim(0, 1.1 * max(ys) or 1)
        integers = all(isinstance(x, int) for x in xs)
        axes.xaxis.set_major_locator(
            MaxNLocator(int(1.5 * _WIDTH), steps=[1, 2, 5, 10], integer=integers, min_n_ticks=1)
        )
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
        axes.set(xlabel=x_label, ylabel=y_label)
        axes.grid()
        axes.legend(drawn, [_short(name) for name in series])
    return svg[0]


def points(values: Mapping[str, tuple[float, float, float]], x_label: str, y_label: str) -> str:
    """A marker for each name at x and y, with the error of y."""
    with _figure(1.6 * _WIDTH, _WIDTH + 0.2 * len(values)) as (axes, svg):
        for (name, (x, y, error)), marker in zip(values.items(), itertools.cycle("osD^v")):
            axes.errorbar(x, y, error, marker=marker, linestyle="", capsize=3, label=_short(name, 60).lstrip("_"))
        axes.set(xlabel=x_label, ylabel=y_label, ylim=(0, None))
        axes.grid()
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16))
    return svg[0]


def bars(values: Mapping[str, tuple[float, str]]) -> str:
    """A bar for each name, from its length and its caption."""
    lengths, captions = zip(*values.values(), strict=True)
    with _figure(_WIDTH, 0.1 + 0.22 * len(values)) as (axes, svg):
        axes.bar_label(axes.barh(range(len(values)), lengths), captions, padding=3)
        axes.set_yticks(range(len(values)), [_short(name) for name in values])
        axes.set(xticks=[], xlim=(0, 1.5 * max(lengths) or 1), ylim=(len(values) - 0.5, -0.5))
        axes.spines["bottom"].set_visible(False)
    return svg[0]


def _short(name: str, most: int = 32) -> str:
    return name if len(name) <= most else f"{name[: most // 2 - 1]}…{name[-most // 2 :]}"


@contextmanager
def _figure(width: float, height: float) -> Iterator[tuple[Any, list[str]]]:
    """Yields the axes, and a list whose one item, afterwards, is the markup. No global state of matplotlib changes."""
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of letters that its font lacks; the browser draws them with its own
        figure, svg, file = Figure((width, height), layout="tight"), list[str](), io.StringIO()
        yield figure.add_subplot(), svg
        figure.savefig(file, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
        svg.append(file.getvalue()[file.getvalue().index("<svg") :])
