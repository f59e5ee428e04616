"""A summary as the rows of a table, for the terminal and for the HTML report."""

from collections.abc import Callable, Sequence

from commonack_lab.results.summary import NO_INTERVAL, TrialSummary

# Each row's label, and the function that gives a summary's cell in it.
_Section = dict[str, Callable[[TrialSummary], str]]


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


def _interval(summary: TrialSummary) -> str:
    return "too short" if summary.failure_ci == NO_INTERVAL else format_interval(summary.failure_ci)


def _energy(summary: TrialSummary) -> str:
    energy = summary.energy_mj_per_message
    return "-" if energy is None else f"{energy:,.1f} mJ"


def _lost_on_the_air(summary: TrialSummary) -> str:
    return "-" if summary.radio_losses is None else f"{sum(summary.radio_losses.values()):,}"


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
        "Delay, median": lambda s: _seconds(s.delay_p50_s),
        "  95% within": lambda s: _seconds(s.delay_p95_s),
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
_TRAFFIC: _Section = {
    "Messages read": lambda s: f"{s.traffic.messages:,}" if s.traffic else "-",
    "  from devices": lambda s: f"{s.traffic.devices:,}" if s.traffic else "-",
    "Other events skipped": lambda s: f"{sum(s.traffic.skipped.values()):,}" if s.traffic else "-",
}


def sections_for(summaries: Sequence[TrialSummary]) -> list[_Section]:
    """SECTIONS, and the rows of a radio and of a traffic file if any of these summaries has one."""
    sections = list(SECTIONS)
    if any(summary.radio_losses is not None for summary in summaries):
        sections.append(_RADIO)
    if any(summary.traffic for summary in summaries):
        sections.append(_TRAFFIC)
    return sections
