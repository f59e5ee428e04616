"""A sweep's page of plots, and the same plots as PDF."""

import io
import textwrap
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import offset_copy

from commonack.files.textfile import printable
from commonack.lora.regions import get_region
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
from commonack_lab.results.plotting import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, FailureScale
from commonack_lab.results.report_page import fill_template
from commonack_lab.results.summary_rows import (
    ALL_FLEETS,
    LORAWAN,
    TextTable,
    lowest_failure,
    meanings,
)

_MOST_PANELS = 24
# An axis with more values than this makes panels, if another can make the series.
_MOST_SERIES = 24
# The lengths of these lists have no common factor, so no two series look alike.
_COLOURS = BLUE, RED, GREEN, "#6a3d9a", GREY, PURPLE, "#9a9a00", ORANGE, "#56b4e9", "#8c510a"
_MARKERS = "osD^vPX<>"
_STAR: dict[str, Any] = {"marker": "*", "ms": 20, "color": "black", "fillstyle": "none", "ls": ""}
_LIMIT: dict[str, Any] = {"color": GREY, "linestyle": "--", "linewidth": 1}
# Values that are unevenly spaced, and span this factor, get a logarithmic axis.
_WIDE_SPAN = 30
# The characters that fit across a plot. A legend has two columns if its labels take under half.
_LINE_LENGTH = 44
# Series are moved apart by up to this many points in all, so that none hides another.
_DODGE_POINTS = 18
# One series' rows, each with its x.
_SeriesRows = list[tuple[float, Row]]


class _Quantity(NamedTuple):
    """What a chart shows of each row. `limit` is a value that the rules don't let it exceed."""

    title: str
    unit: str
    caption: str
    value_of: Callable[[Row], float | None]
    limit: float | None = None


_FAILURE = _Quantity(
    "Failure",
    "share of messages",
    "A marker is a measurement with its 95% interval, and a line or a dash is the prediction. "
    "Lower is better, and a point at ≈ 0 had no failure.",
    lambda row: row["failure_rate"],
)


def _quantities(regions: Sequence[str]) -> list[_Quantity]:
    limit = 100 * min(get_region(region).downlink_duty for region in regions)
    return [
        _FAILURE,
        _Quantity(
            "Delay",
            "s",
            "95% of the messages that succeeded had their ACK within this time. Those that failed "
            "are left out.",
            lambda row: row["delay_p95_s"],
        ),
        _Quantity(
            "Uplinks",
            "for each message",
            "All the uplinks that were sent, divided by the messages offered.",
            lambda row: row["uplinks"] / row["offered"] if row["offered"] else None,
        ),
        _Quantity(
            "Energy",
            "mJ a message",
            "That of all devices' radios, for each message delivered.",
            lambda row: row.get("energy_mj_per_message"),
        ),
        _Quantity(
            "Gateway's duty cycle",
            "%",
            f"The share of the run for which the gateway sent. The limit is {limit:g}% on the "
            "frames' channel.",
            lambda row: (share := row.get("downlink_duty_cycle")) and 100 * share,
            limit,
        ),
    ]


def render(
    axes: Sequence[SweepAxis],
    results: Sequence[tuple[SweepPoint, Row]],
    options: Mapping[str, object],
    sweep_warnings: Sequence[str],
    regions: Sequence[str],
) -> tuple[bytes, bytes]:
    """The HTML and the PDF. Some point must have been simulated."""
    names, rows = [axis.name for axis in axes], [row for _, row in results]
    by_point = {str(point): row for point, row in results}
    # The luckiest seed is no setting.
    best, verdict = ([], "") if "seed" in names else lowest_failure(by_point)
    plots = _SweepPlots(axes, results, [by_point[point] for point in best])
    charts, pdf = [], io.BytesIO()
    with warnings.catch_warnings(), PdfPages(pdf, metadata={"CreationDate": None}) as pages:
        # A label may have a character that the font lacks, or be too long for its place.
        warnings.simplefilter("ignore", UserWarning)
        for quantity in filter(plots.has, _quantities(regions)):
            images = []
            for panel in list(plots.panels)[:_MOST_PANELS]:
                with plots.draw(quantity, panel) as figure:
                    images.append((panel, plotting.as_data_url(figure)))
                    pages.savefig(figure)
            charts.append((quantity.title, quantity.caption, images))
    notes = [*(("", text) for text in sweep_warnings), *warnings_of(names, rows, most=None)]
    if len(plots.panels) > _MOST_PANELS:
        notes.append(("Plots", f"only {_MOST_PANELS} of the {len(plots.panels)} panels are drawn"))
    has_radio = any(row["radio_losses"] is not None for row in rows)
    page = fill_template(
        "sweep.html",
        names=names,
        warnings=notes,
        best=verdict,
        charts=charts,
        table=_table(names, rows, [point in best for point in by_point]),
        meanings=meanings(
            regions=regions if has_radio else (), with_lorawan=any(map(of_lorawan, rows))
        ),
        options=options,
    )
    return page.encode(), pdf.getvalue()


def _table(names: Sequence[str], rows: Sequence[Row], are_best: Sequence[bool]) -> TextTable:
    """The overview, with all that names a line in its first cell, which stays in sight."""
    header, *lines = overview(names, rows)
    naming = [n for n, title in enumerate(header) if n < len(names) or title == "Fleet"]
    stars = iter(are_best)

    def cells(line: list[str]) -> list[str]:
        label = ", ".join(filter(None, (line[n] for n in naming)))
        return [label, *(cell for n, cell in enumerate(line) if n not in naming)]

    named = []
    for line in lines:
        label, *others = cells(line)
        is_fleet = not any(line[: len(names)]) and len(naming) > len(names)
        prefix = "  " if is_fleet else "★ " if next(stars, False) else ""
        named.append([prefix + label, *others])
    return TextTable(cells(header), [named])


class _SweepPlots:
    """Arranges the points in plots, and draws those. The rows in `best` get a star.

    The axis with the most numbers runs along x, though the seed does so only if nothing else is
    varied. The fleets and their total make the series, or else one more axis does, by preference
    the scheme. The other axes make the panels.

    Attributes:
        panels: by each panel's title, the rows of its series, by their labels.
    """

    def __init__(
        self,
        axes: Sequence[SweepAxis],
        results: Sequence[tuple[SweepPoint, Row]],
        best: Sequence[Row],
    ) -> None:
        self._x = max(axes, key=lambda a: (a.name != "seed", _is_numeric(a), len(a.values)))
        others = [axis for axis in axes if axis is not self._x]
        others.sort(key=lambda axis: (axis.name != "scheme", len(axis.values) > _MOST_SERIES))
        fleets = fleets_to_show([axis.name for axis in axes], [row for _, row in results])
        series_axes, panel_axes = ([], others) if fleets else (others[:1], others[1:])
        self._best = set(map(id, best))
        self._rows: list[Row] = []
        self.panels: dict[str, dict[str, _SeriesRows]] = {}
        for point, row in results:
            if not row["error"]:
                value = point.values[self._x.name]
                x = value if _is_numeric(self._x) else self._x.values.index(value)
                panel = self.panels.setdefault(_label(point, panel_axes), {})
                series = {ALL_FLEETS if fleets else _label(point, series_axes): row}
                series |= {fleet: of_fleet(row, fleet) for fleet in fleets}
                if lorawan := of_lorawan(row):
                    series[f"{_label(point, series_axes)} {LORAWAN}".strip()] = lorawan
                for label, figures in series.items():
                    panel.setdefault(label, []).append((x, figures))
                self._rows += series.values()
        self._labels = list(dict.fromkeys(name for panel in self.panels.values() for name in panel))
        self._scale = FailureScale(self._rows)

    def has(self, quantity: _Quantity) -> bool:
        return quantity is _FAILURE or any(quantity.value_of(r) is not None for r in self._rows)

    @contextmanager
    def draw(self, quantity: _Quantity, panel: str) -> Iterator[Figure]:
        """One panel of a quantity. All its panels have the same axes. Save it within the block."""
        series = {
            label: drawn
            for label, rows in self.panels[panel].items()
            if (drawn := [(x, row) for x, row in rows if quantity.value_of(row) is not None])
        }
        legend = self._legend(quantity, series)
        columns = 2 if max(map(len, legend), default=0) < _LINE_LENGTH / 2 - 3 else 1
        title = _plain_text(panel)
        lines = "\n".join(legend).count("\n") / columns + title.count("\n")
        with plotting.new_figure(plotting.PAGE_WIDTH, 3.4 + 0.22 * lines) as figure:
            axes = figure.subplots()
            axes.set(title=title, ylabel=f"{quantity.title}, {quantity.unit}")
            for index, (label, rows) in enumerate(series.items()):
                rows.sort(key=lambda item: item[0])
                if quantity is _FAILURE:
                    step = min(_DODGE_POINTS / len(series), 4)
                    self._plot_failure(axes, label, rows, step * (index - (len(series) - 1) / 2))
                else:
                    xs, ys = [x for x, _ in rows], [quantity.value_of(row) or 0 for _, row in rows]
                    line = ":" if _is_numeric(self._x) else ""
                    axes.plot(xs, ys, linestyle=line, **self._style(label))
            self._set_x_axis(axes)
            self._set_y_axis(axes, quantity)
            figure.legend(legend.values(), legend, loc="outside lower center", ncols=columns)
            yield figure

    def _style(self, label: str) -> dict[str, Any]:
        n = self._labels.index(label)
        return {"color": _COLOURS[n % len(_COLOURS)], "marker": _MARKERS[n % len(_MARKERS)]}

    def _legend(self, quantity: _Quantity, series: Mapping[str, _SeriesRows]) -> dict[str, Line2D]:
        unnamed = "common ACK" if len(self._labels) > 1 else "measured"
        styles: dict[str, dict[str, Any]]
        styles = {_plain_text(name or unnamed): self._style(name) | {"ls": ""} for name in series}
        rows = [row for one in series.values() for _, row in one]
        if quantity is _FAILURE and any(r["predicted_failure_rate"] is not None for r in rows):
            styles["predicted"] = {"color": GREY, "linewidth": 1}
        if quantity is _FAILURE and self._best & set(map(id, rows)):
            styles["lowest failure"] = _STAR
        if quantity.limit:
            styles["limit"] = _LIMIT
        return {label: Line2D([], [], **style) for label, style in styles.items()}

    def _plot_failure(self, axes: Axes, label: str, rows: _SeriesRows, dodge: float) -> None:
        place, style = self._scale.place, self._style(label)
        moved = offset_copy(axes.transData, axes.figure, x=dodge, units="points")  # type: ignore[arg-type]
        plain = {"color": style["color"], "linewidth": 1, "transform": moved}
        for x, row in rows:
            y = place(row["failure_rate"])
            if ends := plotting.interval_of(row):
                axes.plot([x, x], list(map(place, ends)), alpha=0.5, **plain)
            axes.plot(x, y, markersize=5, transform=moved, **style)
            if id(row) in self._best:
                axes.plot(x, y, transform=moved, zorder=3, **_STAR)
        predicted = {x: row["predicted_failure_rate"] for x, row in rows}
        known = {x: place(rate) for x, rate in predicted.items() if rate is not None}
        line = "-" if _is_numeric(self._x) and len(known) > 1 else "_"
        axes.plot(list(known), list(known.values()), line, markersize=14, **plain)

    def _set_x_axis(self, axes: Axes) -> None:
        axes.set_xlabel(_plain_text(self._x.name))
        if not _is_numeric(self._x):
            ticks = [_plain_text(as_text(value), _LINE_LENGTH // 2) for value in self._x.values]
            rotation, anchor = (30, "right") if len("".join(ticks)) > 30 else (0, "center")
            axes.set_xticks(range(len(ticks)), ticks, rotation=rotation, ha=anchor)
            axes.set_xlim(-0.5, len(ticks) - 0.5)
            return
        values = sorted(self._x.values)
        steps = [b - a for a, b in pairwise(values)] or [0]
        is_wide = values[0] > 0 and values[-1] >= _WIDE_SPAN * values[0]
        is_uneven = max(steps) > 3 * min(steps)
        if is_wide and is_uneven:
            axes.set_xscale("log")
            plotting.label_plainly(axes.xaxis)
        elif len(values) <= 6 and not is_uneven:
            axes.set_xticks(values)
        else:
            are_whole = all(value == int(value) for value in values)
            axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5], integer=are_whole))
        axes.update_datalim([(values[0], 1), (values[-1], 1)], updatey=False)
        axes.margins(x=0.07)

    def _set_y_axis(self, axes: Axes, quantity: _Quantity) -> None:
        if quantity is _FAILURE:
            axes.set(yscale="log", ylim=self._scale.limits)
            self._scale.label(axes.yaxis)
            return
        highest = max(quantity.limit or 0, *(quantity.value_of(row) or 0 for row in self._rows))
        axes.set_ylim(0, 1.08 * highest or 1)
        if quantity.limit:
            axes.axhline(quantity.limit, **_LIMIT)


def _is_numeric(axis: SweepAxis) -> bool:
    return all(type(value) in (int, float) for value in axis.values)


def _label(point: SweepPoint, axes: Sequence[SweepAxis]) -> str:
    def part(axis: SweepAxis, value: Any) -> str:
        return str(value) if axis.name == "scheme" else f"{axis.name}={as_text(value)}"

    return ", ".join(part(axis, point.values[axis.name]) for axis in axes)


def _plain_text(text: str, width: int = _LINE_LENGTH) -> str:
    """A user's text in short lines, escaped so that matplotlib takes none of it for a formula."""
    lines = textwrap.fill(printable(text), width).replace("$", r"\$")
    # A legend would leave out a label that starts with an underscore.
    return f" {lines}" if lines.startswith("_") else lines
