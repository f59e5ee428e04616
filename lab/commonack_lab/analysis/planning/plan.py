"""A plan for one scheme, and its rows in a table."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import msgspec

from commonack.sizing import Sizing
from commonack_lab.analysis.prediction.network import Tally
from commonack_lab.results.summary_rows import format_frame_bytes, format_rate, format_share


class SchemePlan(msgspec.Struct, kw_only=True):
    """The chosen B and L, and their predicted figures: `plan --json` in docs/planning.md."""

    scheme: str
    ack_bits: int
    max_tx: int
    round_ms: int
    sf: int | None = None
    predicted_failure_rate: float
    false_ack_rate: float
    frame_bytes: int
    segments: int
    mean_frame_bytes: float
    mean_k: float
    false_positive_rate: float
    false_negative_rate: float
    downlink_loss: float
    downlink_duty_cycle: float | None = None
    uplinks_per_message: float
    meets_target: bool | None
    reason: str | None
    warnings: list[str]
    command: str = ""

    @classmethod
    def of(cls, sizing: Sizing, tally: Tally, empty_hits: float = 0, **chosen: Any) -> Self:
        """The plan whose figures are those of a prediction. `chosen` has the other fields.

        `empty_hits` counts the empty uplinks for each message. The tally took them as messages.
        """
        mean_bits = tally.per_uplink(tally.bits_sum) or sizing.split.bits
        return cls(
            scheme=sizing.scheme.name,
            ack_bits=sizing.ack_bits,
            predicted_failure_rate=tally.failure,
            false_ack_rate=tally.per_message(tally.false_acked),
            frame_bytes=sizing.frame_bytes(),
            segments=sizing.split.segments,
            mean_frame_bytes=round(sizing.frame_bytes(0) + mean_bits / 8, 2),
            mean_k=round(tally.per_uplink(tally.k_sum), 2),
            false_positive_rate=tally.per_uplink(tally.fp_sum),
            false_negative_rate=tally.per_uplink(tally.fn_sum),
            downlink_loss=tally.unheard / tally.decoded if tally.decoded else 1,
            uplinks_per_message=tally.per_message(tally.uplinks) * (1 + empty_hits),
            **chosen,
        )


# A part of the table: each row's label, and the function that gives a plan's cell in it.
PlanRows = dict[str, Callable[[SchemePlan], str]]

_SECTIONS: list[PlanRows] = [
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
_CELL: PlanRows = {
    "Round": lambda p: f"{p.round_ms / 1000:g} s",
    "Frames' spreading factor": lambda p: str(p.sf),
    "Gateway's duty cycle": lambda p: format_share(p.downlink_duty_cycle),
}
_TARGET: PlanRows = {"Meets the target": lambda p: "yes" if p.meets_target else "no"}


def sections_for(plans: Sequence[SchemePlan]) -> list[PlanRows]:
    """The usual rows, with those of a target and of a radio's cell if the plans have one."""
    sections = list(_SECTIONS)
    if plans[0].meets_target is not None:
        sections.insert(0, _TARGET)
    if plans[0].sf is not None:
        sections.append(_CELL)
    return sections
