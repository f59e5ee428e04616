"""The HTML report: one page that needs no other file, no network and no script.

Each plot is a `data:` URL of an SVG image.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import version

import jinja2
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from msgspec.structs import asdict

from commonack.files.log import LorawanFigures
from commonack.files.textfile import printable
from commonack.lora.regions import DEFAULT_REGION
from commonack.options.fleets import FleetTables
from commonack_lab.results import plotting
from commonack_lab.results.plotting import BLUE, GREEN, GREY, ORANGE, RED, FailureScale
from commonack_lab.results.report import ADDITIVE_SETTINGS, Details, LoggedSettings, RoundSeries
from commonack_lab.results.summary import FleetSummary, TrialSummary
from commonack_lab.results.summary_rows import (
    LORAWAN,
    TextTable,
    distinct_names,
    fleets_have_columns,
    lowest_failure,
    meanings,
    remarks_of,
    table_by_fleet,
    tables_of,
)

# Of a trial with more fleets than this, the plot of failure has those that fail most.
_MOST_FLEETS = 12
# A longer label in that plot is cut short.
_LONGEST_LABEL = 16
# A row of that plot: its label, and the figures of a trial, of one of its fleets or of LoRaWAN.
_FailureRow = tuple[str, TrialSummary | FleetSummary | LorawanFigures]


def render_page(
    details: Sequence[Details],
    command: str,
    options: Mapping[str, object],
    fleet_options: Mapping[str, Mapping[str, object]] = {},
    run_warnings: Sequence[str] = (),
) -> str:
    """Return the report's HTML.

    `options` are the options of `command` that the logs don't record, such as a file's name, and
    `fleet_options` are each fleet's. `run_warnings` are those that no summary has.
    """
    summaries = [detail.summary for detail in details]
    names = distinct_names(summaries)
    best, verdict = lowest_failure(dict(zip(names, map(asdict, summaries), strict=True)))
    trials = dict(zip(names, details, strict=True))
    shared: list[LoggedSettings] = []
    by_fleet: list[tuple[list[str], TextTable]] = []
    for name, detail in trials.items():
        settings, table = _divide_settings(detail, fleet_options)
        shared.append(settings)
        # The schemes of one experiment have the same fleets, which are listed only once.
        if by_fleet and by_fleet[-1][1] == table:
            by_fleet[-1][0].append(name)
        elif table:
            by_fleet.append(([name], table))
    rows = [
        row
        for name, one in trials.items()
        for row in _failure_rows(f"★ {name}" if name in best else name, one.summary)
    ]
    lorawan = dict.fromkeys(summary.lorawan for summary in summaries if summary.lorawan)
    rows += [(LORAWAN, figures) for figures in lorawan]
    regions = {
        str(region): None
        for one in details
        if "radio" in one.settings
        for region in one.settings.get("region", [DEFAULT_REGION])
    }
    outcomes = tables_of(summaries, names)
    return fill_template(
        "report.html",
        command=command,
        names=names,
        outcomes=outcomes,
        # A table with a row for each fleet has only the main figures, so all of them follow it.
        all_figures={
            name: table_by_fleet(name, one.summary)
            for name, one in trials.items()
            if one.summary.fleets and not fleets_have_columns(summaries)
        },
        warnings=[*(("", text) for text in run_warnings), *remarks_of(summaries, names)],
        best=verdict,
        meanings=meanings(regions=regions, with_lorawan=bool(lorawan)),
        settings={
            name: [settings.get(name, ["-"]) for settings in shared]
            for name in dict.fromkeys(name for settings in shared for name in settings)
        },
        fleet_settings=by_fleet,
        options=options,
        failure=_image(_plot_failure, rows, height=1.1 + 0.32 * len(rows)),
        fleets_drawn=_MOST_FLEETS if any(len(s.fleets) > _MOST_FLEETS for s in summaries) else None,
        trials=[(name, detail, _plots_of(detail)) for name, detail in trials.items()],
    )


def _divide_settings(
    details: Details, fleet_options: FleetTables
) -> tuple[LoggedSettings, TextTable | None]:
    """The settings that all of a trial's fleets share, and a table of their loads and the rest."""
    if not details.fleet_settings:
        return details.settings, None
    fleets = {
        fleet: logged | {name: [value] for name, value in fleet_options.get(fleet, {}).items()}
        for fleet, logged in details.fleet_settings.items()
    }
    first, *others = fleets.values()
    shared = {
        name: values
        for name, values in first.items()
        if name not in (*ADDITIVE_SETTINGS, "agents")
        and all(other.get(name) == values for other in others)
    }
    own = dict.fromkeys(name for one in fleets.values() for name in one if name not in shared)
    rows = [[fleet, *(_as_text(one.get(n, "-")) for n in own)] for fleet, one in fleets.items()]
    return shared, TextTable(["", *own], [rows])


def fill_template(name: str, /, **values: object) -> str:
    """Render a file of templates/, in which every value is shown as text."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("commonack_lab.results"),
        autoescape=True,
        finalize=_as_text,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return templates.get_template(name).render(version=version("commonack"), **values)


def _as_text(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(map(_as_text, value))
    return printable(str(value).removesuffix(".0") if isinstance(value, float) else str(value))


def _plots_of(details: Details) -> dict[str, str | None]:
    """A trial's plots, by their names in the template. One that has no data is None."""
    return {
        "k_by_round": _image(_plot_k, details),
        "transmissions": _image(_plot_transmissions, details),
        "backlog": _image(_plot_backlog, details) if details.backlog else None,
        "delays": _image(_plot_delays, details) if any(details.delays) else None,
    }


def _image(plot: Callable[..., None], data: object, height: float = 2.9) -> str:
    """An image of this many inches, on whose axes `plot` has drawn the data."""
    with warnings.catch_warnings(), plotting.new_figure(plotting.PAGE_WIDTH, height) as figure:
        # A fleet's name may have a character that the font lacks.
        warnings.simplefilter("ignore", UserWarning)
        plot(figure.subplots(), data)
        plotting.add_legend(figure)
        return plotting.as_data_url(figure)


def _failure_rows(name: str, summary: TrialSummary) -> list[_FailureRow]:
    fleets = summary.fleets
    worst = sorted(fleets, key=lambda fleet: fleets[fleet].failure_rate or 0, reverse=True)
    drawn = set(worst[:_MOST_FLEETS])
    return [(name, summary), *((fleet, fleets[fleet]) for fleet in fleets if fleet in drawn)]


def _plot_failure(axes: Axes, rows: Sequence[_FailureRow]) -> None:
    """Measured failure with its interval, and the prediction, on a logarithmic scale."""
    results = [asdict(figures) for _, figures in rows]
    scale = FailureScale(results)
    for row, result in enumerate(results):
        if ends := plotting.interval_of(result):
            places = list(map(scale.place, ends))
            axes.plot(places, [row, row], color=BLUE, linewidth=2, label="95% interval")
        if (measured := result["failure_rate"]) is not None:
            axes.plot(scale.place(measured), row, "o", color=BLUE, label="measured")
        if (predicted := result.get("predicted_failure_rate")) is not None:
            axes.plot(scale.place(predicted), row, "|", color=RED, ms=16, mew=2, label="predicted")
    axes.set(xscale="log", xlabel="Failure", xlim=scale.limits, ylim=(len(rows) - 0.5, -0.5))
    scale.label(axes.xaxis)
    names = [printable(name) for name, _ in rows]
    labels = [n if len(n) <= _LONGEST_LABEL else f"{n[: _LONGEST_LABEL - 1]}…" for n in names]
    axes.set_yticks(range(len(rows)), labels, parse_math=False)
    for row, (label, (_, figures)) in enumerate(zip(axes.get_yticklabels(), rows, strict=True)):
        if isinstance(figures, TrialSummary) and figures.fleets:
            label.set_fontweight("bold")
            axes.axhspan(row - 0.5, row + 0.5, color=GREY, alpha=0.08, linewidth=0)


def _plot_k(axes: Axes, details: Details) -> None:
    _plot_by_round(axes, details.decoded, BLUE, "decoded")
    if not np.array_equal(details.acknowledged.means, details.decoded.means, equal_nan=True):
        _plot_by_round(axes, details.acknowledged, ORANGE, "in the frame")
    _label_counts_by_round(axes, "Uplinks")


def _plot_backlog(axes: Axes, details: Details) -> None:
    """The unsettled messages by round, with the probability of sending if the station barred."""
    assert details.backlog
    _plot_by_round(axes, details.backlog, BLUE, "backlog")
    _label_counts_by_round(axes, "Messages")
    if any(low < 1 for low in details.send_probabilities.lows):
        right = axes.twinx()
        _plot_by_round(right, details.send_probabilities, GREEN, "probability of sending")
        right.set(ylabel="Probability", ylim=(0, 1.05))
        right.grid(visible=False)
        right.spines.right.set_visible(True)


def _plot_delays(axes: Axes, details: Details) -> None:
    counts, edges = details.delays
    summary = details.summary
    axes.stairs(counts, edges, fill=True, color=BLUE)
    marks = (
        (summary.delay_p50_s, "-", "50%"),
        (summary.delay_p95_s, "--", "95%"),
        (summary.delay_p99_s, ":", "99%"),
    )
    for delay, style, label in marks:
        axes.axvline(delay or 0, color=RED, linestyle=style, linewidth=1.2, label=label)
    axes.set(xlabel="Delay, s", ylabel="Messages that succeeded", ylim=(0.5, 2 * max(*counts, 5)))
    axes.set(yscale="log", xlim=(0, None))
    plotting.label_plainly(axes.yaxis)


def _plot_transmissions(axes: Axes, details: Details) -> None:
    bars = (details.acked, -0.2, BLUE, "acknowledged"), (details.gave_up, 0.2, GREY, "given up")
    for counts, shift, colour, label in bars:
        if counts:
            places, heights = np.array(sorted(counts.items()), float).T
            axes.bar(places + shift, heights, 0.4, color=colour, label=label)
    sent = [*details.acked, *details.gave_up] or [1]
    most = max([*details.acked.values(), *details.gave_up.values(), 5])
    axes.set(xlabel="Transmissions", ylabel="Messages", ylim=(0.5, 2 * most), yscale="log")
    plotting.label_plainly(axes.yaxis)
    axes.set_xlim(min(*sent, 1) - 0.6, max(sent) + 0.6)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))


def _plot_by_round(axes: Axes, series: RoundSeries, colour: str, label: str) -> None:
    if not series.means:
        return
    rounds = 1 + np.arange(len(series.means), dtype=float) * series.width
    axes.fill_between(rounds, series.lows, series.highs, color=colour, alpha=0.25, linewidth=0)
    marker = "." if len(rounds) < 30 else ""
    axes.plot(rounds, series.means, color=colour, linewidth=1, marker=marker, label=label)


def _label_counts_by_round(axes: Axes, counted: str) -> None:
    axes.set(xlabel="Round", ylabel=counted, ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
