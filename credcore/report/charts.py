"""Charts as inline SVG, which needs no script and prints as it looks."""

from __future__ import annotations

import io
import re
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from credcore.report.exhibit import Chart, Exhibit, Style, shown

COLOURS = ["#1f5f8b", "#d9822b", "#7a9e7e"]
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
    # The salt keeps the ids of two charts on one page apart, and the same from run to run.
    with rc_context(_LOOK | {"svg.hashsalt": exhibit.title}):
        figure = Figure((7.4, 2.7), layout="constrained")
        axes = figure.add_subplot()
        (_bars if chart.kind == "bar" else _lines)(axes, exhibit, chart)
        axes.set(xlabel=exhibit.columns[0].title, ylabel=chart.y_title)
        axes.yaxis.set_major_formatter(_ticks(exhibit.columns[chart.series[0]].style))
        axes.grid(axis="y")
        if len(chart.series) > 1:
            figure.legend(loc="outside upper right", ncols=len(chart.series))
        text = io.StringIO()
        figure.savefig(
            text, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"])
        )
    svg = text.getvalue()
    return re.sub(r'<g id="[^"]*"', "<g", svg[svg.index("<svg") :])


def _ticks(style: Style) -> FuncFormatter:
    if style in ("percent", "change"):
        return FuncFormatter(lambda value, _: f"{value * 100:.4g}%")
    return FuncFormatter(lambda value, _: shown(value, "number"))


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
    labels = [shown(x, exhibit.columns[0].style).replace(".0%", "%") for x in exhibit.column(0)]
    every = len(labels) // 16 + 1
    axes.set_xticks(places[::every], labels[::every])


def _lines(axes: Axes, exhibit: Exhibit, chart: Chart) -> None:
    x, marker = exhibit.column(0), "o" if len(exhibit.rows) < 30 else ""
    for n, (series, colour) in enumerate(zip(chart.series, COLOURS, strict=False)):
        y, label = np.array(exhibit.column(series), dtype=float), exhibit.columns[series].title
        axes.plot(x, y, color=colour, marker=marker, markersize=3.5, label=label, zorder=9 - n)
    axes.set(xscale="log" if chart.log_x else "linear", yscale="log" if chart.log_y else "linear")
    is_whole = exhibit.columns[0].style == "year"
    axes.xaxis.set_major_locator(
        LogLocator(subs=(1, 2, 5))
        if chart.log_x and x[-1] < 1e3 * x[0]
        else LogLocator()
        if chart.log_x
        else MaxNLocator(11 if is_whole else 6, integer=is_whole)
    )
    axes.xaxis.set_major_formatter(_ticks("number"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_minor_formatter(NullFormatter())
    for n, (label, at) in enumerate(chart.marks):
        axes.axvline(at, color="#5b6670", linewidth=0.8, linestyle=":")
        axes.text(at, 0.04 + 0.1 * n, f"{label} ", ha="right", transform=axes.get_xaxis_transform())
