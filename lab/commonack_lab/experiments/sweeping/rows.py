"""A sweep's rows, as a CSV file and as a short table with warnings."""

import csv
import io
import json
import re
from collections.abc import Sequence
from typing import Any

from commonack.files.log import LorawanFigures
from commonack.options.option import as_text
from commonack.options.presets import AUTO
from commonack_lab.experiments.sweeping.grid import SweepPoint
from commonack_lab.experiments.sweeping.tasks import Measured
from commonack_lab.results.summary import DownlinkSummary, FleetSummary, TrialSummary
from commonack_lab.results.summary_rows import ALL_FLEETS, LORAWAN, format_interval, format_rate

Row = dict[str, Any]
# The objects that only some summaries have, and the keys in each.
PARTS = {
    "downlinks": DownlinkSummary.__struct_fields__,
    "lorawan": LorawanFigures.__struct_fields__,
}
_TOTAL_KEYS = [
    key for key in TrialSummary.__struct_fields__ if key not in ("notes", "fleets", *PARTS)
]
_FLEET_KEYS = [key for key in FleetSummary.__struct_fields__ if key not in PARTS]
# The column for the B that a point was given. It is there if that is "auto" for any point.
ASKED_BITS = "asked_ack_bits"
_MOST_WARNINGS = 20
# The plots and the short table have room for this many fleets beside the total.
_MOST_FLEETS = 5
# A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def row_of(
    point: SweepPoint,
    seed: int,
    measured: Measured,
    fleets: Sequence[str],
    *,
    with_rounds: bool,
    parts: Sequence[str] = (),
) -> Row:
    """The varied options, the summary, and then each fleet's figures as `fleets.NAME.KEY`.

    Each of the `parts` adds its figures too, such as `lorawan.KEY`. A failed point has None for
    all that it lacks.
    """
    row = dict(point.values)

    def add(prefix: str, keys: Sequence[str], figures: Measured) -> None:
        for key in keys:
            # A varied option keeps its own value, except that the planner's B replaces "auto".
            if prefix + key not in row or (key == "ack_bits" and figures.get(key)):
                row[prefix + key] = figures.get(key)
        if with_rounds:
            row[f"{prefix}rounds"] = figures.get("rounds")
        interval = figures.get("failure_ci") or (None, None)
        row[f"{prefix}failure_low"], row[f"{prefix}failure_high"] = interval

    add("", _TOTAL_KEYS, measured)
    row.update(point_seed=seed, error=measured.get("error"), notes=measured.get("notes"))
    for part in parts:
        row |= {f"{part}.{key}": measured.get(part, {}).get(key) for key in PARTS[part]}
    for fleet in fleets:
        figures = measured.get("fleets", {}).get(fleet, {})
        add(f"fleets.{fleet}.", _FLEET_KEYS, figures)
        if "lorawan" in parts:
            name = f"fleets.{fleet}.lorawan.failure_rate"
            row[name] = figures.get("lorawan", {}).get("failure_rate")
    return row


def point_of(names: Sequence[str], row: Row) -> SweepPoint:
    """The values that a row was asked for, in which B may be "auto"."""
    return SweepPoint(
        {n: row.get(ASKED_BITS, row[n]) if n == "ack_bits" else row[n] for n in names}
    )


def fleets_in(row: Row) -> list[str]:
    return [name.split(".")[1] for name in row if re.fullmatch(r"fleets\.[^.]+\.failure_ci", name)]


def of_fleet(row: Row, fleet: str) -> Row:
    """A fleet's figures in a row, under the names that the total's have."""
    keys = (*_FLEET_KEYS, "failure_low", "failure_high", "lorawan.failure_rate")
    return {key: row.get(f"fleets.{fleet}.{key}") for key in keys}


def of_lorawan(row: Row) -> Row | None:
    """LoRaWAN's figures in a row, if it has any, under the names that the total's have."""
    if row.get("lorawan.offered") is None:
        return None
    lacking = "failure_ci", "failure_low", "failure_high", "predicted_failure_rate"
    return dict.fromkeys(lacking) | {key: row[f"lorawan.{key}"] for key in PARTS["lorawan"]}


def fleets_to_show(names: Sequence[str], rows: Sequence[Row]) -> list[str]:
    """The rows' fleets, in order. Of too many, it takes those that are varied, then the worst."""
    fleets = fleets_in(rows[0]) if rows else []

    def importance(fleet: str) -> tuple[bool, float]:
        prefix = f"fleets.{fleet}."
        is_varied = any(name.startswith(prefix) for name in names)
        return is_varied, max(row[f"{prefix}failure_rate"] or 0 for row in rows)

    chosen = sorted(fleets, key=importance, reverse=True)[:_MOST_FLEETS]
    return [fleet for fleet in fleets if fleet in chosen]


def as_csv(rows: Sequence[Row]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, rows[0].keys()))
    writer.writerows(map(_cell, row.values()) for row in rows)
    return text.getvalue().encode(errors="backslashreplace")


def _cell(value: object) -> str:
    if isinstance(value, str):
        is_formula = value.startswith(_FORMULA_STARTS) or value.lstrip().startswith(_FORMULA_STARTS)
        return "'" + value if is_formula else value
    if isinstance(value, bool | list | dict):
        return json.dumps(value, ensure_ascii=False)
    return "" if value is None else as_text(value)


def overview(names: Sequence[str], rows: Sequence[Row]) -> list[list[str]]:
    """A table for people, with its header: the varied options, and each point's failure.

    Under a point's line, each of the `fleets_to_show` has one.
    """

    with_lorawan = any(map(of_lorawan, rows))

    def cells(figures: Row) -> list[str]:
        return [
            format_rate(figures["failure_rate"]),
            format_interval(figures["failure_ci"]),
            format_rate(figures["predicted_failure_rate"]),
            f"{figures['offered']:,}",
            *([format_rate(figures["lorawan.failure_rate"])] if with_lorawan else []),
        ]

    fleets = fleets_to_show(names, rows)
    heading, total = (["Fleet"], [ALL_FLEETS]) if fleets else ([], [])
    columns = ["Failure", "95% interval", "Predicted", "Messages"]
    columns += [f"{LORAWAN}'s failure"] if with_lorawan else []
    chosen = ["Chosen B"] if any(ASKED_BITS in row for row in rows) else []
    lines = [[*names, *chosen, *heading, *columns]]
    for row in rows:
        values = list(map(as_text, point_of(names, row).values.values()))
        if chosen:
            is_planned = row[ASKED_BITS] == AUTO and not row["error"]
            values.append(str(row["ack_bits"]) if is_planned else "-")
        if row["error"]:
            lines.append([*values, *total, "failed", *["-"] * (len(columns) - 1)])
        else:
            lines.append([*values, *total, *cells(row)])
            lines += [
                [*[""] * len(values), fleet, *cells(of_fleet(row, fleet))] for fleet in fleets
            ]
    return lines


def warnings_of(
    names: Sequence[str], rows: Sequence[Row], most: int | None = _MOST_WARNINGS
) -> list[tuple[str, str]]:
    """The commonest kinds of note, warning or error, each with the first point that has it."""
    kinds: dict[str, list[tuple[Row, str]]] = {}
    for row in rows:
        for text in [row["error"]] if row["error"] else [*(row["notes"] or ()), *row["warnings"]]:
            # Two texts are of one kind if they differ only in their numbers.
            kinds.setdefault(re.sub(r"[\d.,]+", "", text), []).append((row, text))
    found = []
    for (row, text), *others in sorted(kinds.values(), key=len, reverse=True)[:most]:
        point = point_of(names, row)
        found.append((f"{point} and {len(others)} more" if others else str(point), text))
    if rows and (count := len(fleets_in(rows[0]))) > _MOST_FLEETS:
        shown = f"{_MOST_FLEETS} of the {count} are shown: any that are varied, then the worst"
        found.append(("Fleets", f"{shown}. The rows have them all"))
    return found
