"""A sweep's page of plots, and the same plots as PDF."""

import io
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import cycle, pairwise
from typing import Any

from matplotlib.backends.backend_pdf import PdfPages

from commonack.files.textfile import printable
from commonack.options.option import as_text
from commonack_lab.experiments.sweeping.grid import SweepAxis, SweepPoint
from commonack_lab.experiments.sweeping.rows import (
    Row,
    fleets_to_show,
    of_fleet,
    of_lorawan,
    overview,
    warnings_of,
)
from commonack_lab.results import plotting
from commonack_lab.results.plotting import Chart, ChartAxis, ChartPoint, ChartSeries
from commonack_lab.results.report_page import fill_template
from commonack_lab.results.summary import NO_INTERVAL
from commonack_lab.results.summary_rows import ALL_FLEETS, LORAWAN

_PANELS_A_CHART = 3
_MOST_PANELS = 24
_STYLES = [(colour, marker) for marker in "osD^" for colour in plotting.COLOURS]
# Values that are unevenly spaced, and span this factor, get a logarithmic axis.
_WIDE_SPAN = 30
# The failure axis reaches at most this factor below the lowest measurement, to show a prediction.
_DEPTH = 30
_LONGEST_LABEL = 48
# One series' rows, each with its x.
_SeriesRows = list[tuple[float, Row]]
# The charts after that of the failure: each one's title, and the value that it shows of a row.
_OTHER_CHARTS: dict[str, Callable[[Row], float | None]] = {
    "Delay of 95% of the messages, s": lambda row: row["delay_p95_s"],
    "Uplinks a message": lambda row: row["uplinks"] / row["offered"] if row["offered"] else None,
}


def render(
    axes: Sequence[SweepAxis],
    results: Sequence[tuple[SweepPoint, Row]],
    options: Mapping[str, object],
) -> tuple[bytes, bytes]:
    """The HTML and the PDF. Some point must have been simulated."""
    layout = _ChartLayout(axes, results)
    names = [axis.name for axis in axes]
    images, pdf = [], io.BytesIO()
    with warnings.catch_warnings(), PdfPages(pdf, metadata={"CreationDate": None}) as pages:
        # A label may have a character that the font lacks, or be too long for its place.
        warnings.simplefilter("ignore", UserWarning)
        for chart in layout.charts():
            with chart.draw() as figure:
                images.append((chart.title, plotting.as_data_url(figure)))
                pages.savefig(figure)
    rows = [row for _, row in results]
    notes = warnings_of(names, rows)
    if len(layout.panels) > _MOST_PANELS:
        notes.append(("Plots", f"only {_MOST_PANELS} of the {len(layout.panels)} panels are drawn"))
    page = fill_template(
        "sweep.html",
        names=names,
        warnings=notes,
        charts=images,
        table=overview(names, rows),
        options=options,
    )
    return page.encode(), pdf.getvalue()


class _ChartLayout:
    """How the points are arranged in charts.

    The axis with the most numbers runs along x, though the seed does so only if nothing else is
    varied. The fleets and their total make the series, or else one more axis does, by preference
    the scheme. The other axes make the panels.

    Attributes:
        panels: by each panel's title, the rows of its series, by their labels.
    """

    def __init__(
        self, axes: Sequence[SweepAxis], results: Sequence[tuple[SweepPoint, Row]]
    ) -> None:
        self._x = max(axes, key=lambda a: (a.name != "seed", _is_numeric(a), len(a.values)))
        others = [axis for axis in axes if axis is not self._x]
        others.sort(key=lambda axis: (axis.name != "scheme", len(axis.values) > len(_STYLES)))
        fleets = fleets_to_show([axis.name for axis in axes], [row for _, row in results])
        series_axes, panel_axes = ([], others) if fleets else (others[:1], others[1:])
        self._rows: list[Row] = []
        self.panels: dict[str, dict[str, _SeriesRows]] = {}
        for point, row in results:
            if not row["error"]:
                value = point.values[self._x.name]
                x = value if _is_numeric(self._x) else self._x.values.index(value)
                panel = self.panels.setdefault(_label(point, panel_axes), {})
                series = {ALL_FLEETS if fleets else _label(point, series_axes): row}
                series |= {_plain_text(fleet): of_fleet(row, fleet) for fleet in fleets}
                if lorawan := of_lorawan(row):
                    series[f"{_label(point, series_axes)} {LORAWAN}".strip()] = lorawan
                for label, figures in series.items():
                    panel.setdefault(label, []).append((x, figures))
                self._rows += series.values()
        labels = dict.fromkeys(label for panel in self.panels.values() for label in panel)
        self._styles = dict(zip(labels, cycle(_STYLES)))

    def charts(self) -> Iterator[Chart]:
        y = ChartAxis("", "Failure", self._failure_limits(), "log")
        title = "Failure with its 95% interval. A triangle is the upper end, where none failed"
        yield from self._charts_of(title, y, self._failure_series)
        for title, value_of in _OTHER_CHARTS.items():
            y = ChartAxis("", title, limits=None)
            yield from self._charts_of(title, y, partial(self._value_series, value_of))

    def _charts_of(
        self, title: str, y: ChartAxis, series_of: Callable[[str, _SeriesRows], list[ChartSeries]]
    ) -> Iterator[Chart]:
        """As many charts as the panels need, to show one quantity."""
        names = list(self.panels)[:_MOST_PANELS]
        for first in range(0, len(names), _PANELS_A_CHART):
            panels = {
                name: [
                    series
                    for label, rows in self.panels[name].items()
                    for series in series_of(label, sorted(rows, key=lambda item: item[0]))
                    if series.points
                ]
                for name in names[first : first + _PANELS_A_CHART]
            }
            columns = 2 if len(panels) == 1 else 4
            yield Chart("", title, self._x_axis(), y, panels, legend_columns=columns)

    def _x_axis(self) -> ChartAxis:
        label = _plain_text(self._x.name)
        if not _is_numeric(self._x):
            ticks = [_plain_text(as_text(value)) for value in self._x.values]
            return ChartAxis("", label, (-0.5, len(ticks) - 0.5), ticks=ticks)
        values = sorted(self._x.values)
        steps = [b - a for a, b in pairwise(values)] or [0]
        is_wide = values[0] > 0 and values[-1] >= _WIDE_SPAN * values[0]
        is_uneven = max(steps) > 3 * min(steps)
        return ChartAxis("", label, limits=None, scale="log" if is_wide and is_uneven else "linear")

    def _failure_series(self, label: str, rows: _SeriesRows) -> list[ChartSeries]:
        colour, marker = self._styles[label]
        measured, bounds, predicted = [], [], []
        for x, row in rows:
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

    def _value_series(
        self, value_of: Callable[[Row], float | None], label: str, rows: _SeriesRows
    ) -> list[ChartSeries]:
        colour, marker = self._styles[label]
        points = [ChartPoint(x, y) for x, row in rows if (y := value_of(row)) is not None]
        style = marker + (":" if _is_numeric(self._x) else "")
        return [ChartSeries(label or "measured", colour, style, points)]

    def _failure_limits(self) -> tuple[float, float]:
        """The ends of the failure axis. It is logarithmic, so a rate of 0 is left out."""
        measured, drawn = [], []
        for row in self._rows:
            # Where nothing failed, the interval's upper end is drawn as the measurement.
            if rate := row["failure_rate"] or row["failure_high"]:
                measured.append(rate)
            names = "failure_rate", "failure_low", "failure_high", "predicted_failure_rate"
            drawn += [row[name] for name in names if row[name]]
        lowest = min(measured, default=1)
        bottom = max(min([lowest, *drawn]) / 2, lowest / _DEPTH)
        top = min(2 * max([1e-9, *drawn]), 1.2)
        return bottom, max(top, lowest)


def _is_numeric(axis: SweepAxis) -> bool:
    return all(type(value) in (int, float) for value in axis.values)


def _label(point: SweepPoint, axes: Sequence[SweepAxis]) -> str:
    def part(axis: SweepAxis, value: Any) -> str:
        return _plain_text(value if axis.name == "scheme" else f"{axis.name}={as_text(value)}")

    return "\n".join(part(axis, point.values[axis.name]) for axis in axes)


def _plain_text(text: str) -> str:
    """A user's text in short lines, escaped so that matplotlib takes none of it for a formula."""
    # A legend would leave out a label that starts with an underscore.
    text = printable(f" {text}" if text.startswith("_") else text)
    lines = [text[at : at + _LONGEST_LABEL] for at in range(0, len(text), _LONGEST_LABEL)]
    return "\n".join(lines).replace("$", r"\$")
