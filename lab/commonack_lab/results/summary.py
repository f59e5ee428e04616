"""The summary: the station's record joined with the devices' (docs/results.md)."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from statistics import NormalDist
from typing import NamedTuple

import msgspec

from commonack import incidents
from commonack.errors import Drop, InputError
from commonack.files.channel_option import has_memory
from commonack.files.log import LorawanFigures, RadioMeasured, TrafficRead
from commonack.lora.cell import energy_mj
from commonack.wire.frame import frame_size, split
from commonack_lab.results.intervals import FEWEST_ROUNDS, failure_interval, percentiles
from commonack_lab.results.ledger import Ledger
from commonack_lab.results.trial_prediction import predict_trial
from commonack_lab.results.trial_warnings import notes_of, warnings_of
from commonack_lab.results.trials import AgentGroup, Trial, split_trials

# The interval of a run that is too short for one. It is still a pair, as programs expect.
NO_INTERVAL = (0.0, 1.0)
_TOO_SHORT = (
    "the run is too short for an interval, which needs new messages spread over "
    f"{FEWEST_ROUNDS} rounds or more; compare several seeds instead"
)
# The chance that a summary says that a right prediction disagrees with the measurement.
_FALSE_ALARM = 0.001
# Beside named fleets, this stands for the agents whose logs name none. No table can have this name.
UNNAMED = "(unnamed)"
# A warning names at most this many fleets, and counts the rest.
_MOST_NAMED = 3


class FleetSummary(msgspec.Struct, kw_only=True):
    """One fleet's figures. Each field means what the TrialSummary's of that name does."""

    offered: int
    succeeded: int
    false_acked: int
    gave_up: int
    delivered: int
    silent_loss: int
    repair: bool
    repaired: int
    uplinks: int
    empty_uplinks: int
    failure_rate: float | None
    failure_ci: tuple[float, float] | None
    predicted_failure_rate: float | None
    delay_p50_s: float | None
    delay_p95_s: float | None
    delay_p99_s: float | None
    traffic: TrafficRead | None
    lorawan: LorawanFigures | msgspec.UnsetType = msgspec.UNSET


class DownlinkSummary(msgspec.Struct, kw_only=True):
    """What came of a simulation's downlink messages. A delay ends with the confirmation."""

    offered: int
    received: int
    delivered: int
    transmissions: int
    polls: int
    delay_p50_s: float | None
    delay_p95_s: float | None
    delay_p99_s: float | None


class TrialSummary(msgspec.Struct, kw_only=True):
    """One trial's measured and predicted figures. The fields are the keys of `--json`."""

    scheme: str
    ack_bits: int
    frame_bytes: int
    segments: int
    hold_fp: float | None
    mean_frame_bytes: float
    offered: int
    succeeded: int
    false_acked: int
    gave_up: int
    delivered: int
    silent_loss: int
    repair: bool
    repaired: int
    uplinks: int
    empty_uplinks: int
    failure_rate: float | None
    failure_ci: tuple[float, float] | None
    predicted_failure_rate: float | None
    delay_p50_s: float | None
    delay_p95_s: float | None
    delay_p99_s: float | None
    barred_rounds: int
    downlink_duty_cycle: float | None
    energy_mj_per_message: float | None
    radio_losses: dict[str, int] | None
    late: int
    kernel_drops: int
    lost_uplinks: int
    mean_k: float
    traffic: TrafficRead | None
    incidents: dict[str, int]
    warnings: list[str]
    notes: list[str] = []
    fleets: dict[str, FleetSummary] = {}
    downlinks: DownlinkSummary | msgspec.UnsetType = msgspec.UNSET
    lorawan: LorawanFigures | msgspec.UnsetType = msgspec.UNSET


class Result(NamedTuple):
    summary: TrialSummary
    trial: Trial


class _RoundTotals:
    """How many rounds were `barred`, how many were `busy` with an uplink, and the latter's sums."""

    def __init__(self, trial: Trial, usual_bits: int) -> None:
        self.barred = self.busy = self.received = self.decoded = self.bits = 0
        for closed in trial.rounds:
            if closed.send_probability < 1:
                self.barred += 1
            if closed.received:
                self.busy += 1
                self.received += closed.received
                self.decoded += closed.decoded
                self.bits += closed.bits or usual_bits


def summarize(ledger: Ledger) -> list[Result]:
    """One result for each set of station settings. Raises InputError if logs are missing."""
    return [Result(_summarize(trial), trial) for trial in split_trials(ledger)]


def _summarize(trial: Trial) -> TrialSummary:
    counts, settings = trial.counts, trial.settings
    if counts.unjudged and not counts.offered:
        raise InputError("the station's log covers none of the rounds in the devices' logs")
    prediction = predict_trial(trial)
    total = _figures(trial, trial, prediction.total)
    segments, bits = split(settings.ack_bits, settings.tag_bytes, settings.mtu)
    rounds = _RoundTotals(trial, segments * bits)
    cells = [agent.radio for agent in trial.agents if agent.radio]
    radio_losses = sum((Counter(cell.losses) for cell in cells), Counter[str]())
    downlinks = _downlinks(trial)
    sent = total.uplinks + (downlinks.polls if downlinks else 0)
    lost_uplinks = max(sent - radio_losses.total() - rounds.received, 0)
    incident_counts: Counter[str] = Counter()
    for process in (*trial.stations, *trial.agents):
        incident_counts.update(process.incidents)

    fleets = {
        name or UNNAMED: _figures(trial, fleet, prediction.fleets.get(name))
        for name, fleet in trial.fleets.items()
    }
    # The percentiles of several runs can't be joined, so only a single run has the comparison.
    if len(trial.stations) == 1 and (lorawan := trial.stations[0].lorawan):
        total.lorawan = lorawan.total
        for name, figures in fleets.items():
            figures.lorawan = lorawan.fleets.get(name, msgspec.UNSET)
    reads = [one.traffic for one in fleets.values() or [total] if one.traffic]
    if any(read != reads[0] for read in reads):
        total.traffic = None
    warnings = [
        *dict.fromkeys(warning for read in reads for warning in read.warnings),
        *warnings_of(trial, incident_counts, lost_uplinks),
        *_too_short(total, fleets),
        *prediction.warnings,
        *_disagreements(trial, total, fleets, prediction.spreads),
    ]

    mean_bits = rounds.bits / segments / rounds.busy if rounds.busy else bits
    return TrialSummary(
        scheme=settings.scheme,
        ack_bits=settings.ack_bits,
        frame_bytes=frame_size(bits, settings.tag_bytes, segments),
        segments=segments,
        hold_fp=settings.hold_fp,
        mean_frame_bytes=round(frame_size(0, settings.tag_bytes, segments) + mean_bits / 8, 2),
        **msgspec.structs.asdict(total),
        barred_rounds=rounds.barred,
        downlink_duty_cycle=_duty_cycle(cells),
        energy_mj_per_message=_energy_per_message(cells, counts.delivered),
        radio_losses=dict(sorted(radio_losses.items())) if cells else None,
        late=incident_counts[Drop.LATE],
        kernel_drops=incident_counts[incidents.KERNEL_DROPS],
        lost_uplinks=lost_uplinks,
        mean_k=round(rounds.decoded / max(rounds.busy, 1), 2),
        incidents=dict(sorted(incident_counts.items())),
        warnings=warnings,
        notes=notes_of(trial, round(mean_bits)),
        fleets=fleets,
        downlinks=downlinks or msgspec.UNSET,
    )


def _figures(trial: Trial, group: AgentGroup, predicted: float | None) -> FleetSummary:
    """The figures of one fleet's messages, or of the whole trial's."""
    counts = group.counts
    offered, succeeded, acked = counts.offered, counts.succeeded, counts.acked.total()
    interval = failure_interval(counts, bursty_links=_has_bursty_links(trial, group))
    p50, p95, p99 = percentiles(counts.delays, counts.delays.total(), 50, 95, 99)
    return FleetSummary(
        offered=offered,
        succeeded=succeeded,
        false_acked=acked - succeeded,
        gave_up=offered - acked,
        delivered=counts.delivered,
        silent_loss=counts.silent_loss,
        repair=any(agent.repairs for agent in group.agents),
        repaired=counts.repaired,
        uplinks=counts.transmissions + counts.empty_uplinks,
        empty_uplinks=counts.empty_uplinks,
        failure_rate=(offered - succeeded) / offered if offered else None,
        failure_ci=(interval or NO_INTERVAL) if offered else None,
        predicted_failure_rate=predicted,
        delay_p50_s=p50,
        delay_p95_s=p95,
        delay_p99_s=p99,
        traffic=next((start.traffic for start in group.agent_settings if start.traffic), None),
    )


def _downlinks(trial: Trial) -> DownlinkSummary | None:
    records = [station.downlinks for station in trial.stations if station.downlinks]
    if not records:
        return None
    by_rounds = sum((Counter(record.delivered_after) for record in records), Counter[int]())
    delays = [(n * trial.settings.round_ms / 1000, by_rounds[n]) for n in sorted(by_rounds)]
    p50, p95, p99 = percentiles(delays, by_rounds.total(), 50, 95, 99)
    return DownlinkSummary(
        offered=sum(record.offered for record in records),
        received=sum(record.received for record in records),
        delivered=by_rounds.total(),
        transmissions=sum(record.transmissions for record in records),
        polls=sum(record.polls for record in records),
        delay_p50_s=p50,
        delay_p95_s=p95,
        delay_p99_s=p99,
    )


def _has_bursty_links(trial: Trial, group: AgentGroup) -> bool:
    starts = group.agent_settings
    channels = {*trial.uplinks, *(start.downlink for start in starts)}
    # In a radio's cell a device keeps its distance and spreading factor, so its losses are related.
    return any(map(has_memory, channels)) or any(start.radio for start in starts)


def _too_short(total: FleetSummary, fleets: Mapping[str, FleetSummary]) -> Iterator[str]:
    short = [name for name, fleet in fleets.items() if fleet.failure_ci == NO_INTERVAL]
    if total.failure_ci == NO_INTERVAL:
        yield _TOO_SHORT
    elif short:
        more = f" and {len(short) - _MOST_NAMED} more" if len(short) > _MOST_NAMED else ""
        yield f"for {', '.join(short[:_MOST_NAMED])}{more}, {_TOO_SHORT}"


def _disagreements(
    trial: Trial,
    total: FleetSummary,
    fleets: Mapping[str, FleetSummary],
    spreads: Mapping[str | None, float],
) -> Iterator[str]:
    """A warning for each prediction that is further from its measurement than chance explains."""
    mean_spread = sum(
        spread * trial.fleets.get(name, trial).counts.offered / total.offered
        for name, spread in spreads.items()
    )
    compared: list[tuple[str, AgentGroup, FleetSummary, float]]
    compared = [("the failure", trial, total, mean_spread)]
    # A lone fleet's figures are the total's.
    if len(fleets) > 1:
        for (name, figures), group in zip(fleets.items(), trial.fleets.values(), strict=True):
            compared.append((f"the failure of {name}", group, figures, spreads.get(name, 0)))
    tail = _FALSE_ALARM / 2 / len(compared)
    for what, group, figures, spread in compared:
        predicted, interval = figures.predicted_failure_rate, figures.failure_ci
        if predicted is None or interval is None or interval[0] <= predicted <= interval[1]:
            continue
        low, high = (
            failure_interval(
                group.counts,
                bursty_links=_has_bursty_links(trial, group),
                tail=tail,
            )
            or NO_INTERVAL
        )
        measured = figures.failure_rate or 0
        margin = high - measured if predicted > measured else measured - low
        if abs(predicted - measured) > math.hypot(margin, NormalDist().inv_cdf(tail) * spread):
            yield (
                f"{what} was {figures.failure_rate:.3g} against a prediction of {predicted:.3g}, "
                "which chance doesn't explain; go by the measurement"
            )


def _duty_cycle(cells: list[RadioMeasured]) -> float | None:
    """Each agent has a cell of its own, and this is the duty cycle of the busiest gateway."""
    shares = [cell.downlink_s / cell.seconds for cell in cells if cell.seconds >= 0.001]
    return round(max(shares), 6) if shares else None


def _energy_per_message(cells: list[RadioMeasured], delivered: int) -> float | None:
    energy = sum(energy_mj(c.sending_s, c.listening_s, c.devices * c.seconds) for c in cells)
    return round(energy / delivered, 3) if cells and delivered else None


def stalled_stage(summary: TrialSummary) -> str | None:
    """If no message was delivered, a sentence that says where they stopped. Otherwise None."""
    if summary.delivered:
        return None
    if not summary.offered:
        return "the traffic offered no message"
    if incidents.STORE_ERRORS in summary.incidents or incidents.OUTPUT_STALLS in summary.incidents:
        return "the station could not write the messages; check --store and --output"
    if summary.radio_losses is not None and not summary.uplinks:
        return "no device heard a frame, so none sent; check --sf and the radius in --radio"
    if summary.radio_losses and sum(summary.radio_losses.values()) == summary.uplinks:
        return f"the radio model lost every uplink, as {', '.join(summary.radio_losses)}"
    if not summary.uplinks:
        return "no device heard a frame on the downlink, so none sent; check --downlink and --group"
    if summary.lost_uplinks == summary.uplinks:
        advice = "raise --round-ms" if summary.late else "check --station and the key"
        if summary.incidents.get(incidents.DEFERRED, 0) > summary.uplinks:
            advice = "raise --round-ms or lower the load"
        return f"no uplink reached the station in its round; {advice}"
    return "the uplink model erased every uplink; check --uplink"
