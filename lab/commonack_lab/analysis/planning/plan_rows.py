"""A plan as the rows of a table, for the terminal and for a notebook."""

from collections.abc import Callable, Sequence

from commonack_lab.analysis.planning.plan import Plan
from commonack_lab.results.summary_rows import format_frame_bytes, format_rate, format_share

_SECTIONS: list[dict[str, Callable[[Plan], str]]] = [
    {
        "ACK bits, B": lambda p: str(p.ack_bits),
        "Transmissions, L": lambda p: str(p.max_tx),
        "Failure, predicted": lambda p: format_rate(p.predicted_failure_rate),
        "  falsely acked": lambda p: format_rate(p.false_ack_rate),
    },
    {
        "Frame bytes": lambda p: format_frame_bytes(p.segments, p.frame_bytes, p.mean_frame_bytes),
        "Mean K": lambda p: f"{p.mean_k:.1f}",
        "False positives": lambda p: format_rate(p.false_positive_rate),
        "False negatives": lambda p: format_rate(p.false_negative_rate),
        "Frames lost": lambda p: format_rate(p.downlink_loss),
        "Uplinks a message": lambda p: f"{p.uplinks_per_message:.2f}",
    },
]
_CELL: dict[str, Callable[[Plan], str]] = {
    "Round": lambda p: f"{p.round_ms / 1000:g} s",
    "Frames' spreading factor": lambda p: str(p.sf),
    "Gateway's duty cycle": lambda p: format_share(p.downlink_duty_cycle),
}
_TARGET: dict[str, Callable[[Plan], str]] = {
    "Meets the target": lambda p: "yes" if p.meets_target else "no"
}


def sections_for(plans: Sequence[Plan]) -> list[dict[str, Callable[[Plan], str]]]:
    """The usual rows, with those of a target and of a radio's cell if the plans have one."""
    has_target, has_cell = plans[0].meets_target is not None, plans[0].sf is not None
    return [*[_TARGET] * has_target, *_SECTIONS, *[_CELL] * has_cell]
