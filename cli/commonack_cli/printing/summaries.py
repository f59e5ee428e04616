"""Printing summaries."""

from collections.abc import Sequence

from commonack.errors import RunError
from commonack_cli.printing.tables import show_by_scheme
from commonack_lab.results.summary import TrialSummary, stalled_stage
from commonack_lab.results.summary_rows import sections_for


def show_results(
    summaries: Sequence[TrialSummary], *, as_json: bool, to_stderr: bool = False
) -> None:
    """Print the summaries and their warnings. `to_stderr` leaves standard output to data."""
    show_by_scheme(summaries, sections_for(summaries), as_json=as_json, to_stderr=to_stderr)


def require_delivery(summaries: Sequence[TrialSummary]) -> None:
    """Raise RunError, naming the stage, if a run delivered nothing."""
    for summary in summaries:
        if stage := stalled_stage(summary):
            raise RunError(f"nothing was delivered with {summary.scheme}: {stage}")
