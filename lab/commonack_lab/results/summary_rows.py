"""Summaries as tables of text, for the terminal, a notebook and the HTML report."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

from commonack.files.log import LorawanFigures
from commonack.lora.regions import get_region
from commonack_lab.results.summary import NO_INTERVAL, DownlinkSummary, FleetSummary, TrialSummary

# Each row's label, and the function that gives a summary's cell in it.
_Section = dict[str, Callable[[TrialSummary], str]]
_Figures = TrialSummary | FleetSummary
# What a total is called beside its fleets. A fleet's name has no space, so none is called this.
ALL_FLEETS = "all fleets"
LORAWAN = "LoRaWAN"
# Beside the total, 80 characters have room for the columns of so many fleets, with names this long.
_MOST_COLUMNS, _LONGEST_NAME = 4, 10


class TextTable(NamedTuple):
    """A header, and rows in sections. The first cell of a row is its label."""

    header: list[str]
    sections: list[list[list[str]]]


def format_rate(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:#.3g}" if value else "0"


def format_frame_bytes(segments: int, longest: int, mean: float) -> str:
    each = str(longest) if mean == longest else f"{mean:.1f} on average"
    return each if segments == 1 else f"{segments} of {each}"


def format_share(value: float | None) -> str:
    return "-" if value is None else f"{value:.2%}"


def format_interval(ends: Sequence[float] | None) -> str:
    return " to ".join(f"{end:.3g}" for end in ends) if ends else "-"


def _seconds(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:.3g} s" if value < 1000 else f"{value:,.0f} s"


def _interval(summary: _Figures) -> str:
    return "too short" if summary.failure_ci == NO_INTERVAL else format_interval(summary.failure_ci)


def _energy(summary: TrialSummary) -> str:
    energy = summary.energy_mj_per_message
    return "-" if energy is None else f"{energy:,.1f} mJ"


def _lost_on_the_air(summary: TrialSummary) -> str:
    return "-" if summary.radio_losses is None else f"{sum(summary.radio_losses.values()):,}"


def _of_downlinks(cell: Callable[[DownlinkSummary], str]) -> Callable[[TrialSummary], str]:
    return lambda summary: cell(summary.downlinks) if summary.downlinks else "-"


def _share_with_a_delay(summary: _Figures) -> str:
    # Rounded down, so that 100% means every message.
    return f"{100 * summary.succeeded // summary.offered}% of all" if summary.offered else "-"


_DELAYS: _Section = {
    "Delay, successes only": _share_with_a_delay,
    "  median": lambda s: _seconds(s.delay_p50_s),
    "  95% within": lambda s: _seconds(s.delay_p95_s),
}
# An indented row is a part of the one above it.
SECTIONS: list[_Section] = [
    {
        "Failure, measured": lambda s: format_rate(s.failure_rate),
        "  95% interval": _interval,
        "Failure, predicted": lambda s: format_rate(s.predicted_failure_rate),
    },
    {
        "Messages offered": lambda s: f"{s.offered:,}",
        "  succeeded": lambda s: f"{s.succeeded:,}",
        "  falsely acked": lambda s: f"{s.false_acked:,}",
        "  given up": lambda s: f"{s.gave_up:,}",
        "Delivered": lambda s: f"{s.delivered:,}",
        "  by repair": lambda s: f"{s.repaired:,}" if s.repair else "-",
        "Silently lost": lambda s: f"{s.silent_loss:,}",
    },
    {
        **_DELAYS,
        "  99% within": lambda s: _seconds(s.delay_p99_s),
        "Rounds barred": lambda s: f"{s.barred_rounds:,}",
    },
    {
        "ACK bits, B": lambda s: f"up to {s.ack_bits}" if s.hold_fp else str(s.ack_bits),
        "Frame bytes": lambda s: format_frame_bytes(s.segments, s.frame_bytes, s.mean_frame_bytes),
        "Mean K": lambda s: f"{s.mean_k:.1f}",
        "Uplinks": lambda s: f"{s.uplinks:,}",
        "  empty": lambda s: f"{s.empty_uplinks:,}" if s.repair else "-",
        "  late": lambda s: f"{s.late:,}",
        "Kernel drops": lambda s: f"{s.kernel_drops:,}",
    },
]
_RADIO: _Section = {
    "Gateway's duty cycle": lambda s: format_share(s.downlink_duty_cycle),
    "Energy a message": _energy,
    "Uplinks lost on the air": _lost_on_the_air,
}
_DOWNLINKS: _Section = {
    "Downlink messages": _of_downlinks(lambda d: f"{d.offered:,}"),
    "  received": _of_downlinks(lambda d: f"{d.received:,}"),
    "  confirmed": _of_downlinks(lambda d: f"{d.delivered:,}"),
    "Their delay, median": _of_downlinks(lambda d: _seconds(d.delay_p50_s)),
    "  95% confirmed within": _of_downlinks(lambda d: _seconds(d.delay_p95_s)),
    "Polls and confirmations": _of_downlinks(lambda d: f"{d.polls:,}"),
}
_TRAFFIC: _Section = {
    "Messages read": lambda s: f"{s.traffic.messages:,}" if s.traffic else "-",
    "  from devices": lambda s: f"{s.traffic.devices:,}" if s.traffic else "-",
    "Other events skipped": lambda s: f"{sum(s.traffic.skipped.values()):,}" if s.traffic else "-",
    "  repeats": lambda s: f"{s.traffic.skipped.get('repeated', 0):,}" if s.traffic else "-",
}
# The rows that a summary and LoRaWAN's figures both have.
_COMPARED: _Section = {
    "Failure": lambda s: format_rate(s.failure_rate),
    "Delivered": lambda s: f"{s.delivered:,}",
    "Uplinks": lambda s: f"{s.uplinks:,}",
    **_DELAYS,
    "Energy a message": _energy,
    "Gateway's duty cycle": lambda s: format_share(s.downlink_duty_cycle),
}
# The rows that only a whole trial has. A fleet's cells in them are empty.
_NOT_BY_FLEET = {"Rounds barred", "ACK bits, B", "Frame bytes", "Mean K", "  late", "Kernel drops"}
_NOT_BY_FLEET |= _RADIO.keys() | _DOWNLINKS.keys()
# The columns of a table that has a row for each fleet.
_FLEET_COLUMNS: dict[str, Callable[[_Figures], str]] = {
    "Failure": lambda s: format_rate(s.failure_rate),
    "95% interval": _interval,
    "Predicted": lambda s: format_rate(s.predicted_failure_rate),
    "Messages": lambda s: f"{s.offered:,}",
    "95% of successes within": lambda s: _seconds(s.delay_p95_s),
}


def distinct_names(summaries: Sequence[TrialSummary]) -> list[str]:
    """The summaries' schemes. Logs may hold several trials of one, which are then numbered."""
    names = [summary.scheme for summary in summaries]
    return [
        f"{name} ({names[:index].count(name) + 1})" if names.count(name) > 1 else name
        for index, name in enumerate(names)
    ]


def remarks_of(results: Sequence[Any], names: Sequence[str] = ()) -> list[tuple[str, str]]:
    """Each note and warning of these summaries or plans, with its result's name or scheme."""
    return [
        (name, text)
        for name, one in zip(names or [one.scheme for one in results], results, strict=True)
        for text in (*getattr(one, "notes", ()), *one.warnings)
    ]


def lowest_failure(results: Mapping[str, Mapping[str, Any]]) -> tuple[list[str], str]:
    """The names of the results that failed least, and a sentence on how sure that is.

    Each result has a summary's keys. The prediction decides between equal measurements. There is no
    name and no sentence if nothing tells the results apart.
    """
    ranks = {
        name: (one["failure_rate"], 1 if (p := one["predicted_failure_rate"]) is None else p)
        for name, one in results.items()
        if one["failure_rate"] is not None
    }
    lowest = min(ranks.values(), default=None)
    best = [name for name, rank in ranks.items() if rank == lowest]
    if len(best) == len(ranks):
        return [], ""
    first = results[best[0]]
    rivals = [
        name
        for name in ranks.keys() - best
        if results[name]["failure_ci"][0] <= first["failure_ci"][1]
    ]
    who = best[0] if len(best) == 1 else f"{best[0]} and {len(best) - 1} more"
    text = f"Of these settings, {who} failed least, at {format_rate(first['failure_rate'])}."
    if any(ranks[name][0] == first["failure_rate"] for name in rivals):
        text += " Others measured the same, but have no lower prediction."
    if rivals:
        others = rivals[0] if len(rivals) == 1 else f"{len(rivals)} others"
        text += f" The run can't tell it from {others}, since their intervals overlap."
    return best, text


def meanings(*, regions: Collection[str], with_lorawan: bool) -> dict[str, str]:
    """What a page says its figures are of. `regions` are those of any radio's cells."""
    found = {
        "Failure": "The share of messages whose device heard no true ACK. Such a message may "
        "still have been delivered.",
        "Delay": "From a message's arrival at its device to its true ACK. Only the messages that "
        "succeeded have one, so it can be short while most fail.",
    }
    if regions:
        limits = (f"{r.name} allows {r.downlink_duty:.0%}" for r in map(get_region, regions))
        found["Energy"] = "That of all devices' radios, sleep included, for each message delivered."
        found["Duty cycle"] = (
            f"The share of the run for which the gateway sent. {', '.join(limits)} of any hour."
        )
    if with_lorawan:
        found[LORAWAN] = (
            "The same devices and messages, with an ACK of its own for each uplink. "
            "Its gateway also sends on the uplinks' channels, which have a limit of their own."
        )
    return found


def tables_of(summaries: Sequence[TrialSummary], names: Sequence[str] = ()) -> list[TextTable]:
    """The summaries side by side, under their `names` or else their schemes, with their fleets.

    One summary's few fleets get a column each. Any others get a row each, in a second table. The
    comparison with LoRaWAN comes last.
    """
    names = names or [summary.scheme for summary in summaries]
    return [*_own_tables(summaries, names), *_beside_lorawan(summaries, names)]


def fleets_have_columns(summaries: Sequence[TrialSummary]) -> bool:
    """Whether there is one summary, with fleets that fit side by side."""
    fleets = summaries[0].fleets if len(summaries) == 1 else {}
    return 0 < len(fleets) <= _MOST_COLUMNS and max(map(len, fleets)) <= _LONGEST_NAME


def _beside_lorawan(summaries: Sequence[TrialSummary], names: Sequence[str]) -> list[TextTable]:
    """A table for each run of LoRaWAN. The schemes of one simulation share theirs."""
    by_run: dict[LorawanFigures, dict[str, TrialSummary]] = {}
    for name, summary in zip(names, summaries, strict=True):
        if summary.lorawan:
            by_run.setdefault(summary.lorawan, {})[name] = summary
    tables = []
    for lorawan, alike in by_run.items():
        table = side_by_side([*alike, LORAWAN], [*alike.values(), lorawan], [_COMPARED])
        for name, fleet in next(iter(alike.values())).fleets.items():
            rates = [summary.fleets[name].failure_rate for summary in alike.values()]
            rates.append(fleet.lorawan.failure_rate if fleet.lorawan else None)
            table.sections[0].append([f"Failure of {name}", *map(format_rate, rates)])
        tables.append(table)
    return tables


def _own_tables(summaries: Sequence[TrialSummary], names: Sequence[str]) -> list[TextTable]:
    if not any(summary.fleets for summary in summaries):
        return [side_by_side(names, summaries, _sections_for(summaries))]
    if fleets_have_columns(summaries):
        return [table_by_fleet(names[0], summaries[0])]
    totals = side_by_side(names, summaries, _sections_for(summaries))
    return [totals, failure_table(summaries, names)]


def failure_table(summaries: Sequence[TrialSummary], names: Sequence[str]) -> TextTable:
    """The main figures, with a row for each summary and for each of its fleets."""
    sections = []
    for name, summary in zip(names, summaries, strict=True):
        rows: dict[str, _Figures] = {name: summary}
        rows |= {f"  {fleet}": figures for fleet, figures in summary.fleets.items()}
        sections.append(
            [[row, *(cell(one) for cell in _FLEET_COLUMNS.values())] for row, one in rows.items()]
        )
    return TextTable(["", *_FLEET_COLUMNS], sections)


def table_by_fleet(name: str, summary: TrialSummary) -> TextTable:
    """All of a summary's rows, with a column for each fleet beside the total."""

    def cells(label: str, cell: Callable[[Any], str]) -> list[str]:
        own = ["" if label in _NOT_BY_FLEET else cell(one) for one in summary.fleets.values()]
        return [label, cell(summary), *own]

    sections = [[cells(*row) for row in section.items()] for section in _sections_for([summary])]
    return TextTable([name, ALL_FLEETS, *summary.fleets], sections)


def side_by_side(
    names: Sequence[str],
    results: Sequence[Any],
    sections: Sequence[Mapping[str, Callable[[Any], str]]],
) -> TextTable:
    """A column for each summary or plan. A section maps a row's label to its cells' function."""
    rows = [[[label, *map(cell, results)] for label, cell in one.items()] for one in sections]
    return TextTable(["", *names], rows)


def _sections_for(summaries: Sequence[TrialSummary]) -> list[_Section]:
    """SECTIONS, and the rows of a radio, of downlink messages and of a file, where any has one."""
    sections = list(SECTIONS)
    if any(summary.radio_losses is not None for summary in summaries):
        sections.append(_RADIO)
    if any(summary.downlinks for summary in summaries):
        sections.append(_DOWNLINKS)
    parts: list[_Figures] = [*summaries, *(one for s in summaries for one in s.fleets.values())]
    if any(part.traffic for part in parts):
        sections.append(_TRAFFIC)
    return sections
