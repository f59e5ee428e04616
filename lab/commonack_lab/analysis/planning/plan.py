"""A plan for one scheme, and its rows in a table."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import msgspec

from commonack.sizing import Sizing
from commonack_lab.analysis.prediction.network import Tally
from commonack_lab.results.summary_rows import format_frame_bytes, format_rate, format_share


class FleetForecast(NamedTuple):
    """What is predicted for a fleet that has this L.

    `empty_hits` counts the empty uplinks for each message. The tally took them as messages.
    """

    name: str | None
    max_tx: int
    tally: Tally
    empty_hits: float = 0


def worst_fleet(fleets: Sequence[FleetForecast]) -> FleetForecast:
    return max(fleets, key=lambda fleet: fleet.tally.failure)


class FleetPlan(msgspec.Struct):
    """One fleet's part of a plan."""

    max_tx: int
    predicted_failure_rate: float
    false_ack_rate: float
    uplinks_per_message: float
    devices: int | None = None

    @classmethod
    def of(cls, fleet: FleetForecast) -> Self:
        tally = fleet.tally
        return cls(
            max_tx=fleet.max_tx,
            predicted_failure_rate=tally.failure,
            false_ack_rate=tally.per_message(tally.false_acked),
            uplinks_per_message=tally.per_message(tally.uplinks) * (1 + fleet.empty_hits),
        )


class CellSetup(msgspec.Struct):
    """A plan for a cell as two command lines, and as the C statements that set up a device."""

    station: str
    gateway: str
    device: str


class SchemePlan(msgspec.Struct, kw_only=True):
    """The chosen B and L, and their predicted figures: `plan --json` in docs/planning.md."""

    scheme: str
    ack_bits: int
    max_tx: int
    round_ms: int
    sf: int | None = None
    margin_db: float | None = None
    devices: int | None = None
    capacity: int | None = None
    capacity_failure: float | None = None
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
    setup: CellSetup | None = None
    fleets: dict[str, FleetPlan] = {}

    @classmethod
    def of(cls, sizing: Sizing, fleets: Sequence[FleetForecast], **chosen: Any) -> Self:
        """The plan whose figures are those of a prediction. `chosen` has the other fields."""
        tally = Tally()
        for fleet in fleets:
            tally.add(fleet.tally, 1 / (1 + fleet.empty_hits))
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
            uplinks_per_message=tally.per_message(sum(fleet.tally.uplinks for fleet in fleets)),
            fleets={fleet.name: FleetPlan.of(fleet) for fleet in fleets if fleet.name},
            **chosen,
        )


def worst_failure(plan: SchemePlan) -> float:
    """The predicted failure of the fleet that fares worst."""
    failures = (fleet.predicted_failure_rate for fleet in plan.fleets.values())
    return max(failures, default=plan.predicted_failure_rate)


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
    "Uplinks' margin": lambda p: "-" if p.margin_db is None else f"{p.margin_db:g} dB",
    "Gateway's duty cycle": lambda p: format_share(p.downlink_duty_cycle),
    "Devices": lambda p: f"{p.devices:,}",
}
_TARGET: PlanRows = {"Meets the target": lambda p: "yes" if p.meets_target else "no"}


def sections_for(plans: Sequence[SchemePlan]) -> list[PlanRows]:
    """The usual rows, with those of fleets, a target and a radio's cell if the plans have any."""
    sections = list(_SECTIONS)
    if fleets := plans[0].fleets:
        sections.insert(1, dict(row for name in fleets for row in _rows_of_fleet(name).items()))
    if plans[0].meets_target is not None:
        sections.insert(0, _TARGET)
    if allowed := plans[0].capacity_failure:
        parts = dict(_devices_of_fleet(name) for name in fleets)
        capacity: PlanRows = {f"Most devices at {allowed:g} failure": lambda p: f"{p.capacity:,}"}
        sections.append(_CELL | parts | capacity)
    return sections


def _devices_of_fleet(name: str) -> tuple[str, Callable[[SchemePlan], str]]:
    return f"  {name}", lambda p: f"{p.fleets[name].devices:,}"


def _rows_of_fleet(name: str) -> PlanRows:
    return {
        f"{name}: L": lambda p: str(p.fleets[name].max_tx),
        f"{name}: failure": lambda p: format_rate(p.fleets[name].predicted_failure_rate),
    }
