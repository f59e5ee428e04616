"""What all plots share: their look, and Chart, which draws panels of curves and markers.

The paper's figures are Charts. The report and a sweep's page draw their own plots, in the same look
and at one width, and share a FailureScale. Nothing here touches matplotlib's global state or a
screen.
"""

import base64
import csv
import io
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

from matplotlib import style
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator

from commonack_lab.results.summary import NO_INTERVAL

# Okabe and Ito's colours, which stay distinct to colour-blind readers.
BLUE = "#0072b2"
ORANGE = "#e69f00"
GREEN = "#009e73"
RED = "#d55e00"
PURPLE = "#cc79a7"
GREY = "#444444"
# The inches of a page's plot. A phone shrinks that so little that its text keeps over 10 pixels.
PAGE_WIDTH = 4.6
_DOTS_PER_INCH = 130
# A failure axis goes at most this factor below the lowest measurement, to show a prediction.
_DEPTH = 1000
_MOST_TICKS = 5
_STYLE = {
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": "medium",
    "grid.color": "#e4e4e4",
    "legend.frameon": False,
    "svg.hashsalt": "commonack",
}


def add_legend(figure: Figure, columns: int = 3, order: Sequence[str] = ()) -> None:
    """Add one legend below all the panels, with each label once, in `order` if that is given."""
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if labels := list(dict.fromkeys(order or entries)):
        handles = [entries[label] for label in labels]
        figure.legend(handles, labels, loc="outside lower center", ncols=columns)


@contextmanager
def new_figure(width: float, height: float) -> Iterator[Figure]:
    """A figure of this many inches. Save it within the block."""
    with style.context(["default", _STYLE]):
        yield Figure((width, height), layout="constrained")


def as_data_url(figure: Figure) -> str:
    """The figure as an SVG image that a page can hold."""
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def label_plainly(axis: Axis) -> None:
    """Label a logarithmic axis like 0.01 or 1e-6, since an exponent would be in smaller type."""
    axis.set_major_formatter(FuncFormatter(lambda value, _: _plain_number(value)))
    axis.set_minor_locator(NullLocator())


def _plain_number(value: float) -> str:
    return (
        f"{value:,g}"
        if 1e-3 <= value < 1e6
        else f"{value:.0e}".replace("-0", "-").replace("+0", "")
    )


def interval_of(result: Mapping[str, Any]) -> tuple[Any, ...]:
    """The ends of a result's interval of failure, if it has one."""
    ends = tuple(result.get("failure_ci") or NO_INTERVAL)
    return () if ends == NO_INTERVAL else ends


class FailureScale:
    """A logarithmic axis of failure, with a place at its low end for 0 and for what is next to it.

    So the best result is always drawn furthest that way. Each of the `results` has a summary's
    keys, though it may lack an interval and a prediction.
    """

    def __init__(self, results: Sequence[Mapping[str, Any]]) -> None:
        measured = [one["failure_rate"] for one in results]
        upper_ends = [end for one in results for end in interval_of(one)[1:]]
        others = [end for one in results for end in interval_of(one)[:1]]
        others += [one.get("predicted_failure_rate") for one in results]
        rates = [rate for rate in (*measured, *upper_ends, *others) if rate is not None]
        deepest = min(filter(None, [*measured, *upper_ends]), default=1) / _DEPTH
        shown = [rate for rate in rates if rate >= deepest]
        self._has_floor = len(shown) < len(rates)
        high = math.ceil(math.log10(max(shown, default=1)))
        low = min(math.floor(math.log10(min(shown, default=1))), high - 1)
        step = math.ceil((high - low) / (_MOST_TICKS - 1))
        self._ticks = [10.0**exponent for exponent in range(high, low - step, -step)]
        self._floor = self._ticks[-1] / 10 ** (0.7 * step)
        self._margin = 10 ** (0.06 * (high - low + 1))

    def place(self, rate: float) -> float:
        return rate if rate >= self._ticks[-1] else self._floor

    @property
    def limits(self) -> tuple[float, float]:
        lowest = self._floor if self._has_floor else self._ticks[-1]
        return lowest / self._margin, self._ticks[0] * self._margin

    def label(self, axis: Axis) -> None:
        labels = {tick: _plain_number(tick) for tick in self._ticks}
        labels |= {self._floor: "≈ 0"} if self._has_floor else {}
        axis.set_ticks(list(labels), list(labels.values()))
        axis.set_minor_locator(NullLocator())


class ChartPoint(NamedTuple):
    """A point of a series. A simulated one also has its 95% interval and number of messages."""

    x: float
    y: float
    low: float | None = None
    high: float | None = None
    messages: int | None = None


class ChartSeries(NamedTuple):
    """A curve or a set of markers. `style` is a matplotlib format, such as "--" or "o"."""

    label: str
    colour: str
    style: str
    points: Sequence[ChartPoint]


def curve(
    label: str, colour: str, style: str, xs: Iterable[float], y: Callable[..., float]
) -> ChartSeries:
    return ChartSeries(label, colour, style, [ChartPoint(x, y(x)) for x in xs])


class ChartAxis(NamedTuple):
    """An axis of a chart. `column` names it in the CSV file. Without `limits` it fits the data."""

    column: str
    label: str
    limits: tuple[float, float] | None
    scale: Literal["linear", "log"] = "linear"


@dataclass
class Chart:
    """A figure of panels side by side, with one legend. `panels` maps each title to its series."""

    name: str
    title: str
    x: ChartAxis
    y: ChartAxis
    panels: dict[str, list[ChartSeries]] = field(default_factory=dict)
    legend_columns: int = 4

    def write(self, folder: Path) -> None:
        """Write NAME.csv and NAME.png in `folder`. Raises OSError."""
        header = ["panel", "series", self.x.column, self.y.column, *ChartPoint._fields[2:]]
        with (folder / f"{self.name}.csv").open("w", encoding="utf-8", newline="") as file:
            rows = csv.writer(file)
            rows.writerow(header)
            for panel, all_series in self.panels.items():
                for series in all_series:
                    rows.writerows([panel, series.label, *point] for point in series.points)
        with self.draw() as figure:
            path = folder / f"{self.name}.png"
            figure.savefig(path, dpi=_DOTS_PER_INCH, metadata={"Software": None})

    @contextmanager
    def draw(self) -> Iterator[Figure]:
        """The chart as a figure. Save it within the block."""
        with new_figure(max(4.2 * len(self.panels) + 1, 8), 5) as figure:
            grid = figure.subplots(1, len(self.panels), sharey=True, squeeze=False)[0]
            for axes, (title, all_series) in zip(grid, self.panels.items(), strict=True):
                axes.set(title=title, xlabel=self.x.label, xscale=self.x.scale, yscale=self.y.scale)
                for series in all_series:
                    _draw(axes, series)
                if self.x.limits:
                    axes.set_xlim(self.x.limits)
            if self.y.limits:
                grid[0].set_ylim(self.y.limits)
            grid[0].set_ylabel(self.y.label)
            figure.suptitle(self.title, wrap=True)
            add_legend(figure, self.legend_columns, self._labels_by_colour())
            yield figure

    def _labels_by_colour(self) -> list[str]:
        """The labels, with those of one colour together."""
        every = [series for all_series in self.panels.values() for series in all_series]
        colours = [series.colour for series in every]
        return [series.label for series in sorted(every, key=lambda s: colours.index(s.colour))]


def _draw(axes: Axes, series: ChartSeries) -> None:
    xs, ys = [point.x for point in series.points], [point.y for point in series.points]
    axes.plot(xs, ys, series.style, color=series.colour, label=series.label, fillstyle="none")
    for x, _, low, high, _ in series.points:
        if low is not None and high is not None:
            axes.vlines(x, low, high, color=series.colour, linewidth=1)
