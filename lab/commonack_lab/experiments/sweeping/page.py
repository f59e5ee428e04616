"""A sweep's page of plots, and the same plots as PDF."""

import io
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import cycle, pairwise
from typing import Any

from matplotlib.backends.backend_pdf import PdfPages

from commonack.files.textfile import printable
from commonack.options.option import as_text
from commonack_lab.experiments.sweeping.grid import SweepAxis, SweepPoint
from commonack_lab.experiments.sweeping.rows import Row, overview, warnings_of
from commonack_lab.results.plotting import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    Chart,
    ChartAxis,
    ChartPoint,
    ChartSeries,
    as_data_url,
)
from commonack_lab.results.report_page import fill_template
from commonack_lab.results.summary import NO_INTERVAL

_PANELS_A_CHART = 3
MOST_PANELS = 24
_COLOURS = BLUE, RED, GREEN, ORANGE, PURPLE, GREY
_STYLES = [(colour, marker) for marker in "osD^" for colour in _COLOURS]
# Values that are unevenly spaced, and span this factor, get a logarithmic axis.
_WIDE_SPAN = 30
# The failure axis reaches this far below the lowest measurement, to show the prediction there.
_DEPTH = 30
_LONGEST_LABEL = 48
# One series' rows, each with its place on the x axis.
_Placed = list[tuple[float, Row]]
_OTHER_FIGURES: dict[str, Callable[[Row], float | None]] = {
    "Delay of 95% of the messages, s": lambda row: row["delay_p95_s"],
    "Uplinks a message": lambda row: row["uplinks"] / row["offered"] if row["offered"] else None,
}


class Layout:
    """The axis with the most numbers runs along x. One more makes series, and the rest panels."""

    def __init__(
        self, axes: Sequence[SweepAxis], results: Sequence[tuple[SweepPoint, Row]]
    ) -> None:
        self._x = max(axes, key=lambda a: (a.name != "seed", _is_numeric(a), len(a.values)))
        others = [axis for axis in axes if axis is not self._x]
        others.sort(key=lambda axis: (axis.name != "scheme", len(axis.values) > len(_STYLES)))
        self.panels: dict[str, dict[str, _Placed]] = {}
        for point, row in results:
            if not row["error"]:
                value = point.values[self._x.name]
                place = value if _is_numeric(self._x) else self._x.values.index(value)
                panel = self.panels.setdefault(_label(point, others[1:]), {})
                panel.setdefault(_label(point, others[:1]), []).append((place, row))
        labels = dict.fromkeys(label for panel in self.panels.values() for label in panel)
        self._styles = dict(zip(labels, cycle(_STYLES)))

    def charts(self) -> Iterator[Chart]:
        titles = list(self.panels)[:MOST_PANELS]
        groups = [
            titles[at : at + _PANELS_A_CHART] for at in range(0, len(titles), _PANELS_A_CHART)
        ]
        y = ChartAxis("", "Failure", self._failure_limits(), "log")
        title = "Failure with its 95% interval. A triangle is the upper end, where none failed"
        for group in groups:
            yield self._chart(title, y, group, self._failure)
        for name, figure in _OTHER_FIGURES.items():
            for group in groups:
                yield self._chart(name, ChartAxis("", name, None), group, self._plain(figure))

    def _chart(
        self,
        title: str,
        y: ChartAxis,
        panels: Sequence[str],
        series_of: Callable[[str, _Placed], list[ChartSeries]],
    ) -> Chart:
        drawn = {
            name: [
                series
                for label, placed in self.panels[name].items()
                for series in series_of(label, sorted(placed, key=lambda item: item[0]))
                if series.points
            ]
            for name in panels
        }
        return Chart("", title, self._x_axis(), y, drawn, legend_columns=2 * min(len(panels), 2))

    def _x_axis(self) -> ChartAxis:
        axis = self._x
        if not _is_numeric(axis):
            ticks = [_plain_text(as_text(value)) for value in axis.values]
            return ChartAxis("", _plain_text(axis.name), (-0.5, len(ticks) - 0.5), ticks=ticks)
        values = sorted(axis.values)
        steps = [b - a for a, b in pairwise(values)] or [0]
        is_wide = values[0] > 0 and values[-1] >= _WIDE_SPAN * values[0]
        is_log = is_wide and max(steps) > 3 * min(steps)
        return ChartAxis("", _plain_text(axis.name), None, "log" if is_log else "linear")

    def _failure(self, label: str, placed: _Placed) -> list[ChartSeries]:
        colour, marker = self._styles[label]
        measured, bounds, predicted = [], [], []
        for x, row in placed:
            interval = tuple(row["failure_ci"] or NO_INTERVAL)
            if row["failure_rate"]:
                low, high = (None, None) if interval == NO_INTERVAL else interval
                measured.append(ChartPoint(x, row["failure_rate"], low, high))
            elif interval != NO_INTERVAL:
                bounds.append(ChartPoint(x, interval[1]))
            if row["predicted_failure_rate"]:
                predicted.append(ChartPoint(x, row["predicted_failure_rate"]))
        prefix = f"{label}, " if label else ""
        line = "-" if _is_numeric(self._x) and len(predicted) > 1 else "_"
        return [
            ChartSeries(f"{prefix}measured", colour, marker, measured),
            ChartSeries(f"{prefix}none failed", colour, "v", bounds),
            ChartSeries(f"{prefix}predicted", colour, line, predicted),
        ]

    def _plain(
        self, figure: Callable[[Row], float | None]
    ) -> Callable[[str, _Placed], list[ChartSeries]]:
        def series_of(label: str, placed: _Placed) -> list[ChartSeries]:
            colour, marker = self._styles[label]
            points = [ChartPoint(x, y) for x, row in placed if (y := figure(row)) is not None]
            style = marker + (":" if _is_numeric(self._x) else "")
            return [ChartSeries(label or "measured", colour, style, points)]

        return series_of

    def _failure_limits(self) -> tuple[float, float]:
        rows = [
            row for panel in self.panels.values() for placed in panel.values() for _, row in placed
        ]
        measured = [rate for row in rows if (rate := row["failure_rate"] or row["failure_high"])]
        others = [
            row[n] for row in rows for n in ("predicted_failure_rate", "failure_low") if row[n]
        ]
        lowest = min(measured, default=1)
        highest = max([*measured, *others, *(row["failure_high"] or 0 for row in rows), 1e-9])
        return max(min([lowest, *others]) / 2, lowest / _DEPTH), max(min(2 * highest, 1.2), lowest)


def _is_numeric(axis: SweepAxis) -> bool:
    return all(type(value) in (int, float) for value in axis.values)


def _label(point: SweepPoint, axes: Sequence[SweepAxis]) -> str:
    def part(axis: SweepAxis, value: Any) -> str:
        return _plain_text(value if axis.name == "scheme" else f"{axis.name}={as_text(value)}")

    return "\n".join(part(axis, point.values[axis.name]) for axis in axes)


def _plain_text(text: str) -> str:
    """A user's text, in which matplotlib must see no formula. A long one is broken into lines."""
    text = printable(text)
    lines = [text[at : at + _LONGEST_LABEL] for at in range(0, len(text), _LONGEST_LABEL)]
    return "\n".join(lines).replace("$", r"\$")


def render(
    axes: Sequence[SweepAxis],
    results: Sequence[tuple[SweepPoint, Row]],
    options: Mapping[str, object],
) -> tuple[bytes, bytes]:
    """The HTML and the PDF. Some point must have been simulated."""
    layout, names = Layout(axes, results), [axis.name for axis in axes]
    images, pdf = [], io.BytesIO()
    with warnings.catch_warnings(), PdfPages(pdf, metadata={"CreationDate": None}) as pages:
        # A label may have a character that the font lacks, or be too long for its place.
        warnings.simplefilter("ignore", UserWarning)
        for chart in layout.charts():
            with chart.draw() as figure:
                images.append((chart.title, as_data_url(figure)))
                pages.savefig(figure)
    rows = [row for _, row in results]
    notes = warnings_of(names, rows)
    if len(layout.panels) > MOST_PANELS:
        notes.append(("Plots", f"only {MOST_PANELS} of the {len(layout.panels)} panels are drawn"))
    page = fill_template(
        "sweep.html",
        names=names,
        warnings=notes,
        charts=images,
        table=overview(names, rows),
        options=options,
    )
    return page.encode(), pdf.getvalue()
