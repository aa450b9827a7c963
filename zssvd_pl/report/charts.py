"""Small charts as inline SVG, and the page that holds them. Every piece of text is escaped here."""

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape

Points = Sequence[Sequence[float]]

COLOURS = ("#1f6fb2", "#d1600a", "#2a8a4a", "#9c4dab", "#b3323c", "#6b6b6b")
_WIDTH, _HEIGHT, _LEFT, _TOP, _BOTTOM = 640, 260, 72, 12, 44
_STYLE = """
body{font:15px/1.5 system-ui,sans-serif;color:#222;background:#fff;max-width:920px;margin:2em auto;padding:0 1em}
h1,p,td,li{overflow-wrap:anywhere}h2{margin-top:1.8em}svg{max-width:100%;height:auto}
table{border-collapse:collapse}th,td{padding:.2em .8em;text-align:right;border-bottom:1px solid #ddd}
th:first-child,td:first-child{text-align:left}
"""


def page(title: str, sections: Mapping[str, str]) -> str:
    """A self-contained page. The sections' bodies are markup from the other functions here."""
    body = "".join(f"<h2>{escape(heading)}</h2>{markup}" for heading, markup in sections.items() if markup)
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width,initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body><h1>{escape(title)}</h1>{body}</body></html>"
    )


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def table(header: Iterable[object], rows: Iterable[Iterable[object]]) -> str:
    def row(cells: Iterable[object], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(str(cell))}</{tag}>' for cell in cells)}</tr>"

    return f"<table>{row(header, 'th')}{''.join(row(cells, 'td') for cells in rows)}</table>"


def lines(
    series: Mapping[str, Points],
    x_label: str,
    y_label: str,
    levels: Mapping[str, float] | None = None,
    log: bool = False,
) -> str:
    """One line for each series. `levels` adds a dashed level in the colour of the series of the same name."""
    levels, scale = levels or {}, math.log if log else float
    xs = sorted({x for points in series.values() for x, _ in points})
    ys = [scale(y) for y in (*(y for points in series.values() for _, y in points), *levels.values())]
    margin = (max(ys) - min(ys)) * 0.06 or 0.5
    low, high, right, floor = min(ys) - margin, max(ys) + margin, _WIDTH - 24, _HEIGHT - _BOTTOM

    def across(x: float) -> float:
        return round(_LEFT + 10 + (x - xs[0]) / ((xs[-1] - xs[0]) or 1) * (right - _LEFT - 20), 1)

    def up(y: float) -> float:
        return round(floor - (y - low) / (high - low) * (floor - _TOP), 1)

    marks = [_text((_LEFT + right) / 2, _HEIGHT - 8, x_label, "middle")]
    marks.append(f'<g transform="rotate(-90)">{_text(-floor / 2, 12, y_label, "middle")}</g>')
    for y in (low + margin + (high - low - 2 * margin) * i / 4 for i in range(5)):
        marks.append(f'<path d="M{_LEFT} {up(y)}H{right}" stroke="#e4e4e4"/>')
        marks.append(_text(_LEFT - 6, up(y) + 4, f"{math.exp(y):.4g}" if log else f"{y:.3g}", "end"))
    marks += [_text(across(x), floor + 16, f"{x:g}", "middle") for x in xs[:: math.ceil(len(xs) / 11)]]
    for number, (name, points) in enumerate(series.items()):
        colour, spots = COLOURS[number % len(COLOURS)], [(across(x), up(scale(y))) for x, y in points]
        path = " ".join(f"{x},{y}" for x, y in spots)
        marks.append(f'<polyline points="{path}" fill="none" stroke="{colour}" stroke-width="2"/>')
        marks += [f'<circle cx="{x}" cy="{y}" r="3.5" fill="{colour}"/>' for x, y in spots if len(spots) <= 40]
        if name in levels:
            marks.append(
                f'<path d="M{_LEFT} {up(scale(levels[name]))}H{right}" stroke="{colour}" stroke-dasharray="5"/>'
            )
        marks.append(f'<path d="M{_LEFT} {_HEIGHT + 10 + 18 * number}h18" stroke="{colour}" stroke-width="3"/>')
        marks.append(_text(_LEFT + 24, _HEIGHT + 14 + 18 * number, name))
    return _svg(_WIDTH, _HEIGHT + 18 * len(series) + 6, marks)


def bars(values: Mapping[str, tuple[float, str]]) -> str:
    """A bar for each name, from its length and its caption."""
    longest, marks = max((length for length, _ in values.values()), default=0) or 1, []
    for number, (name, (length, caption)) in enumerate(values.items()):
        width, y = round(380 * length / longest, 1), 24 * number
        marks.append(f'<rect x="170" y="{y + 3}" width="{width}" height="17" fill="{COLOURS[0]}"/>')
        marks += [_text(162, y + 16, name, "end"), _text(176 + width, y + 16, caption)]
    return _svg(_WIDTH, 24 * len(values), marks)


def heat_map(cells: Mapping[tuple[str, int], tuple[float, str]]) -> str:
    """A cell for each (row name, column number), from its shade between 0 and 1 and its caption."""
    rows = list(dict.fromkeys(row for row, _ in cells))
    columns, left = 1 + max(column for _, column in cells), 10 + 7 * max(map(len, rows))
    marks = [_text(left - 6, 38 + 26 * number, row, "end") for number, row in enumerate(rows)]
    marks += [_text(left + 30 * column + 15, 14, str(column), "middle") for column in range(columns)]
    for (row, column), (shade, caption) in cells.items():
        x, y = left + 30 * column, 21 + 26 * rows.index(row)
        marks.append(f'<rect x="{x}" y="{y}" width="29" height="25" fill="hsl(207 65% {96 - 66 * shade:.0f}%)"/>')
        marks.append(_text(x + 14.5, y + 17, caption, "middle", "#fff" if shade > 0.6 else "#222"))
    return _svg(left + 30 * columns, 24 + 26 * len(rows), marks)


def _text(x: float, y: float, text: str, anchor: str = "start", colour: str = "#222") -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}" fill="{colour}">{escape(text)}</text>'


def _svg(width: int, height: int, marks: Iterable[str]) -> str:
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" height="{height}" '
        f'font-family="sans-serif" font-size="12"><rect width="100%" height="100%" fill="#fff"/>{"".join(marks)}</svg>'
    )
