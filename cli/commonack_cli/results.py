"""Printing summaries."""

from collections.abc import Callable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from commonack.errors import RunError
from commonack.jsonlines import STDOUT, JsonLines
from commonack_cli.messages import logger
from commonack_lab.summary import Summary, stalled_stage


def _rate(value: float | None) -> str:
    return "-" if value is None else f"{value:#.3g}" if value else "0"


def _interval(summary: Summary) -> str:
    return " to ".join(f"{end:.3g}" for end in summary.failure_ci or ()) or "-"


_SECTIONS: list[dict[str, Callable[[Summary], str]]] = [
    {
        "Failure, measured": lambda s: _rate(s.failure_rate),
        "  95% interval": _interval,
        "Failure, predicted": lambda s: _rate(s.predicted_failure_rate),
    },
    {
        "Messages offered": lambda s: f"{s.offered:,}",
        "  succeeded": lambda s: f"{s.succeeded:,}",
        "  falsely acked": lambda s: f"{s.false_acked:,}",
        "  given up": lambda s: f"{s.gave_up:,}",
        "Delivered": lambda s: f"{s.delivered:,}",
        "Silently lost": lambda s: f"{s.silent_loss:,}",
    },
    {
        "ACK bits, B": lambda s: str(s.ack_bits),
        "Frame bytes": lambda s: str(s.frame_bytes),
        "Mean K": lambda s: f"{s.mean_k:.1f}",
        "Uplinks": lambda s: f"{s.uplinks:,}",
        "  late": lambda s: f"{s.late:,}",
        "Kernel drops": lambda s: f"{s.kernel_drops:,}",
    },
]


def show_results(summaries: Sequence[Summary], *, as_json: bool, to_stderr: bool = False) -> None:
    """Print the summaries and their warnings. `to_stderr` leaves standard output to data."""
    if as_json:
        with JsonLines(STDOUT) as lines:
            lines.write(summaries)
    elif summaries:
        console = Console(stderr=to_stderr)
        if not console.is_terminal:
            console.width = 200
        console.print(_table(summaries))
    for summary in summaries:
        for warning in summary.warnings:
            logger.warning("%s: %s", summary.scheme, warning)


def require_delivery(summaries: Sequence[Summary]) -> None:
    """Raise RunError, naming the stage, if a run delivered nothing."""
    for summary in summaries:
        if stage := stalled_stage(summary):
            raise RunError(f"nothing was delivered with {summary.scheme}: {stage}")


def _table(summaries: Sequence[Summary]) -> Table:
    table = Table(box=box.HORIZONTALS, show_edge=False, padding=(0, 1, 0, 0))
    table.add_column(no_wrap=True)
    for summary in summaries:
        table.add_column(Text(summary.scheme), justify="right", overflow="fold")
    for section in _SECTIONS:
        for name, cell in section.items():
            table.add_row(name, *map(cell, summaries))
        table.add_section()
    return table
