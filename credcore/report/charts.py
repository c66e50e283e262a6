"""This module draws an exhibit's chart as inline SVG, which needs no script and prints well."""

from __future__ import annotations

import io
import re
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from credcore.report.exhibit import Chart, Exhibit, Style, shown

COLOURS = ["#1f5f8b", "#d9822b", "#5d8a62"]
GREY, PALE = "#5b6670", "#dfe6ec"
_LOOK: Any = {
    "svg.fonttype": "none",
    "text.parse_math": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#8a949e",
    "axes.axisbelow": True,
    "grid.color": "#e3e7ea",
    "legend.frameon": False,
}


def as_svg(exhibit: Exhibit) -> str:
    chart = exhibit.chart
    assert chart is not None
    # The salt makes SVG ids differ between the charts of a page, and repeat from run to run.
    with rc_context(_LOOK | {"svg.hashsalt": exhibit.title}):
        figure = Figure((7.4, 3.1 if chart.kind == "waterfall" else 2.5), layout="constrained")
        axes = figure.add_subplot()
        draw = {"bar": _bars, "line": _lines, "points": _points, "waterfall": _waterfall}
        draw[chart.kind](axes, exhibit, chart)
        if chart.level is not None:
            axes.axhline(chart.level, color=GREY, linewidth=0.8, zorder=1)
        axes.set(xlabel=exhibit.columns[0].title, ylabel=chart.y_title)
        axes.yaxis.set_major_formatter(_ticks(exhibit.columns[chart.series[0]].style))
        axes.grid(axis="y")
        if len(chart.series) > 1 or chart.interval:
            figure.legend(loc="outside upper right", ncols=4)
        text = io.StringIO()
        figure.savefig(
            text, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"])
        )
    svg = text.getvalue()
    return re.sub(r'<g id="[^"]*"', "<g", svg[svg.index("<svg") :])


def _ticks(style: Style) -> FuncFormatter:
    if style in ("percent", "change"):
        return FuncFormatter(lambda value, _: f"{value * 100:.4g}%")
    return FuncFormatter(lambda value, _: _short(value))


def _short(value: float) -> str:
    size, word = next(((s, w) for s, w in ((1e9, " bn"), (1e6, " m")) if abs(value) >= s), (1, ""))
    return shown(value / size, "number") + word


def _bars(axes: Axes, exhibit: Exhibit, chart: Chart) -> None:
    places, width = np.arange(len(exhibit.rows)), 0.8 / len(chart.series)
    for n, (series, colour) in enumerate(zip(chart.series, COLOURS, strict=False)):
        heights = np.array(exhibit.column(series), dtype=float)
        axes.bar(
            places + (n + 0.5) * width - 0.4,
            heights,
            width,
            color=colour,
            label=exhibit.columns[series].title,
        )
    _label_places(axes, exhibit)


def _waterfall(axes: Axes, exhibit: Exhibit, chart: Chart) -> None:
    """Draw two totals and the steps between them. The axis starts above 0 if the steps are small."""
    amounts = np.array(exhibit.column(chart.series[0]), dtype=float)
    ends = np.append(np.cumsum(amounts[:-1]), amounts[-1])
    starts, places = np.concatenate([[0], ends[:-2], [0]]), np.arange(len(ends))
    colours = [COLOURS[0], *(COLOURS[2 if own > 0 else 1] for own in amounts[1:-1]), COLOURS[0]]
    axes.bar(places, ends - starts, 0.7, starts, color=colours)
    axes.hlines(ends[:-1], places[:-1] + 0.35, places[1:] - 0.35, color=GREY, linewidth=0.6)
    for place, top, amount in zip(places, np.maximum(starts, ends), amounts, strict=True):
        label = "+" * bool(amount > 0 < place < places[-1]) + _short(amount)
        axes.annotate(
            label, (place, top), (0, 2), textcoords="offset points", ha="center", size=7.5
        )
    span = np.ptp(ends) or ends[0] or 1
    axes.set_ylim(max(ends.min() - 0.5 * span, 0), ends.max() + 0.15 * span)
    _label_places(axes, exhibit)


def _label_places(axes: Axes, exhibit: Exhibit) -> None:
    style, count = exhibit.columns[0].style, len(exhibit.rows)
    labels = [shown(x, style).replace(".0%", "%") for x in exhibit.column(0)]
    if style != "text":
        axes.set_xticks(range(0, count, count // 16 + 1), labels[:: count // 16 + 1])
        return
    width = 104 // count  # This many characters fit under each bar.
    if max(len(word) for label in labels for word in label.split() or [""]) <= width:
        axes.set_xticks(
            range(count),
            [fill(label, width, max_lines=3, placeholder="…") for label in labels],
            size=8 if count < 8 else 7,
        )
    else:
        cut = [label if len(label) <= 18 else f"{label[:17]}…" for label in labels]
        axes.set_xticks(range(count), cut, rotation=45, ha="right", size=7, rotation_mode="anchor")


def _points(axes: Axes, exhibit: Exhibit, chart: Chart) -> None:
    """Draw a marker for each row and series. A very long error bar is cut off at the top."""
    places = np.arange(len(exhibit.rows))
    series = [np.array(exhibit.column(n), dtype=float) for n in chart.series]
    top = float(np.nanmax([*np.ravel(series), chart.level or 0])) or 1
    looks: list[Any] = [
        {"marker": "o", "markersize": 5, "linestyle": ""},
        {"marker": "_", "markersize": 16, "markeredgewidth": 2, "linestyle": ""},
        {"marker": "D", "markersize": 3, "linestyle": "--", "linewidth": 0.9},
    ]
    for n, (values, colour, look) in enumerate(zip(series, COLOURS, looks, strict=False)):
        label = exhibit.columns[chart.series[n]].title + ", with 95% interval" * (
            bool(chart.interval) and not n
        )
        axes.plot(places, values, color=colour, label=label, zorder=9 - n, **look)
    if chart.interval:
        low, high = (np.array(exhibit.column(n), dtype=float) for n in chart.interval)
        axes.vlines(places, low, high, color=COLOURS[0], linewidth=1.2, alpha=0.7)
        top = min(float(np.nanmax([*high, top])), 1.6 * top)
    axes.set(
        ylim=(min(0, float(np.nanmin([*np.ravel(series), 0]))), 1.06 * top),
        xlim=(-0.6, len(places) - 0.4),
    )
    if chart.volume is not None:
        behind, title = axes.twinx(), exhibit.columns[chart.volume].title
        behind.bar(places, exhibit.column(chart.volume), 0.7, color=PALE, label=f"{title} (right)")
        behind.set_ylim(0, 2 * max(exhibit.column(chart.volume)) or 1)
        behind.yaxis.set_major_formatter(_ticks("number"))
        behind.tick_params(colors=GREY, length=0)
        axes.set_zorder(behind.get_zorder() + 1)
        axes.patch.set_visible(False)
    _label_places(axes, exhibit)


def _lines(axes: Axes, exhibit: Exhibit, chart: Chart) -> None:
    x, marker = exhibit.column(0), "o" if len(exhibit.rows) < 30 else ""
    for n, (series, colour) in enumerate(zip(chart.series, COLOURS, strict=False)):
        y, label = np.array(exhibit.column(series), dtype=float), exhibit.columns[series].title
        axes.plot(x, y, color=colour, marker=marker, markersize=3.5, label=label, zorder=9 - n)
    axes.set(xscale="log" if chart.log_x else "linear", yscale="log" if chart.log_y else "linear")
    if exhibit.columns[chart.series[0]].style == "percent" and not chart.log_y:
        axes.set_ylim(0, max(axes.get_ylim()[1], 0.05))
    is_whole = exhibit.columns[0].style == "year"
    axes.xaxis.set_major_locator(
        LogLocator(subs=(1, 2, 5))
        if chart.log_x and x[-1] < 1e3 * x[0]
        else LogLocator()
        if chart.log_x
        else MaxNLocator(11 if is_whole else 6, integer=is_whole)
    )
    axes.xaxis.set_major_formatter("{x:.0f}" if is_whole else _ticks("number"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_minor_formatter(NullFormatter())
    for n, (label, at) in enumerate(chart.marks):
        axes.axvline(at, color=GREY, linewidth=0.8, linestyle=":")
        axes.text(at, 0.04 + 0.1 * n, f"{label} ", ha="right", transform=axes.get_xaxis_transform())
