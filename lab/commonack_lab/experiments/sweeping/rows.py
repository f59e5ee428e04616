"""A sweep's rows, as a CSV file and as a short table with warnings."""

import csv
import io
import json
import re
from collections.abc import Sequence
from typing import Any

from commonack.options.option import as_text
from commonack_lab.experiments.sweeping.grid import SweepPoint
from commonack_lab.experiments.sweeping.tasks import Measured
from commonack_lab.results.summary import TrialSummary
from commonack_lab.results.summary_rows import format_interval, format_rate

Row = dict[str, Any]
_MOST_WARNINGS = 20
# A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def row_of(point: SweepPoint, seed: int, measured: Measured, *, with_rounds: bool) -> Row:
    """The varied options, then the summary. A failed point has None for all that it lacks."""
    low, high = measured.get("failure_ci") or (None, None)
    row = dict(point.values)
    for name in TrialSummary.__struct_fields__:
        # A varied option keeps its own value, except that the planner's B replaces "auto".
        if name not in row or (name == "ack_bits" and measured.get(name)):
            row[name] = measured.get(name)
    if with_rounds:
        row["rounds"] = measured.get("rounds")
    row.update(failure_low=low, failure_high=high, point_seed=seed, error=measured.get("error"))
    return row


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
    """A table for people, with its header: the varied options, and each point's failure."""

    def cells(row: Row) -> list[str]:
        if row["error"]:
            return ["failed", "-", "-", "-"]
        return [
            format_rate(row["failure_rate"]),
            format_interval(row["failure_ci"]),
            format_rate(row["predicted_failure_rate"]),
            f"{row['offered']:,}",
        ]

    header = [*names, "Failure", "95% interval", "Predicted", "Messages"]
    body = [[as_text(row[name]) for name in names] + cells(row) for row in rows]
    return [header, *body]


def warnings_of(names: Sequence[str], rows: Sequence[Row]) -> list[tuple[str, str]]:
    """The commonest kinds of warning or error, each with the first point that has it."""
    kinds: dict[str, list[tuple[Row, str]]] = {}
    for row in rows:
        for text in [row["error"]] if row["error"] else row["warnings"]:
            # Two texts are of one kind if they differ only in their numbers.
            kinds.setdefault(re.sub(r"[\d.,]+", "", text), []).append((row, text))
    found = []
    for (row, text), *others in sorted(kinds.values(), key=len, reverse=True)[:_MOST_WARNINGS]:
        point = SweepPoint({name: row[name] for name in names})
        found.append((f"{point} and {len(others)} more" if others else str(point), text))
    return found
