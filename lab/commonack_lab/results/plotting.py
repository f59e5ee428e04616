"""What all plots share: their look, and Chart, which draws panels of curves and markers.

The paper's figures and a sweep's page are made of Charts. The report draws its own plots, in the
same look. Nothing here touches matplotlib's global state or a screen.
"""

import base64
import csv
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

from matplotlib import style
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay distinct to colour-blind readers.
BLUE = "#0072b2"
ORANGE = "#e69f00"
GREEN = "#009e73"
RED = "#d55e00"
PURPLE = "#cc79a7"
GREY = "#444444"
COLOURS = BLUE, RED, GREEN, ORANGE, PURPLE, GREY
_DOTS_PER_INCH = 130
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


def add_legend(figure: Figure, columns: int | None = None, order: Sequence[str] = ()) -> None:
    """Add one legend below all the panels, with each label once, in `order` if that is given."""
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if labels := list(dict.fromkeys(order or entries)):
        handles = [entries[label] for label in labels]
        figure.legend(handles, labels, loc="outside lower center", ncols=columns or len(labels))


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
    """An axis of a chart. `column` is its name in the CSV file.

    Without `limits` it fits the data. With `ticks`, its values are indexes into that list.
    """

    column: str
    label: str
    limits: tuple[float, float] | None
    scale: Literal["linear", "log"] = "linear"
    ticks: Sequence[str] = ()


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
                if self.x.ticks:
                    axes.set_xticks(range(len(self.x.ticks)), self.x.ticks, rotation=20, ha="right")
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
