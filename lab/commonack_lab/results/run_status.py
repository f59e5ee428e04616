"""What the live page shows of a run: its results so far, and at last its summary."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from commonack.errors import CommonackError
from commonack_lab.results.ledger import Ledger
from commonack_lab.results.summary import FleetSummary, TrialSummary, summarize
from commonack_lab.results.summary_rows import (
    distinct_names,
    failure_table,
    remarks_of,
    tables_of,
)

# The keys of a summary that a page's update has.
_OUTCOMES = "offered", "failure_rate", "failure_ci", "predicted_failure_rate", "silent_loss"
# Measuring competes with the rounds, so it takes at most this share of one core.
_MEASURING_SHARE = 0.05
_LEAST_SECONDS_BETWEEN_MEASURES = 1
# The page raises an alarm once so many messages have failed, both in number and as a share.
_MANY_FAILURES, _HIGH_FAILURE = 20, 0.25
_UNSEEN_CAUSES = (
    "Check the links and the load, or raise --max-tx. The station can't count what is lost on the "
    "way, or collides in a radio's cell."
)


class PacedSummaries:
    """Summarizes a growing ledger now and then, and gives the summaries to `show`."""

    def __init__(self, ledger: Ledger, show: Callable[[list[TrialSummary]], None]) -> None:
        self._ledger, self._show = ledger, show
        self._due = 0.0

    def update(self) -> None:
        started = time.monotonic()
        if started >= self._due and self._ledger.settled:
            # Nothing new is shown if the disk is full, or the logs are too short to join.
            with suppress(OSError, CommonackError):
                self._show([result.summary for result in summarize(self._ledger)])
            took = time.monotonic() - started
            self._due = started + max(took / _MEASURING_SHARE, _LEAST_SECONDS_BETWEEN_MEASURES)


def running_status(
    title: str,
    earlier: Sequence[TrialSummary],
    current: TrialSummary | None,
    warnings: Sequence[str] = (),
    settings: Mapping[str, object] = {},
) -> dict[str, Any]:
    """A run that is under way. `settings` are the devices', which the station doesn't know."""
    summaries = [*earlier, current] if current else earlier
    names = distinct_names(summaries)
    if current:
        names[-1] += ", so far"
    trouble = current and _high_failure(current)
    has_rows = bool(earlier or (current and current.fleets))
    return {
        "title": title,
        "ended": False,
        "outcomes": current and _outcomes(current) | {"settings": settings},
        "trouble": trouble,
        "tables": [failure_table(summaries, names)] if has_rows else [],
        "warnings": [*warnings, *(current.notes if current and trouble else ())],
    }


def final_status(
    title: str, summaries: Sequence[TrialSummary], warnings: Sequence[str] = ()
) -> dict[str, Any]:
    """A run that has ended, with the tables and the warnings that the terminal shows."""
    names = distinct_names(summaries)
    remarks = [f"{name}: {text}" for name, text in remarks_of(summaries, names)]
    return {
        "title": title,
        "ended": True,
        "outcomes": None,
        "trouble": None,
        "tables": tables_of(summaries, names) if summaries else [],
        "warnings": [*warnings, *remarks],
    }


def _outcomes(summary: TrialSummary) -> dict[str, object]:
    def figures(one: TrialSummary | FleetSummary) -> dict[str, object]:
        return {key: getattr(one, key) for key in _OUTCOMES}

    # As pairs, since JavaScript would reorder an object's keys that look like numbers.
    fleets = [(name, figures(fleet)) for name, fleet in summary.fleets.items()]
    return figures(summary) | {"fleets": fleets}


def _high_failure(summary: TrialSummary) -> dict[str, str] | None:
    """A trouble like the station's own, for the page to show if the station sees none."""
    groups: dict[str, TrialSummary | FleetSummary] = {"": summary}
    groups |= {f" of the fleet {name}": fleet for name, fleet in summary.fleets.items()}
    for whose, one in groups.items():
        failed = one.offered - one.succeeded
        if failed >= max(_MANY_FAILURES, _HIGH_FAILURE * one.offered):
            return {
                "title": f"Many messages{whose} fail",
                "evidence": f"{failed:,} of {one.offered:,} have had no true ACK so far.",
                "advice": _UNSEEN_CAUSES,
            }
    return None
