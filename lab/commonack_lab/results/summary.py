"""The summary: the station's record joined with the devices' (docs/results.md)."""

from collections import Counter
from itertools import compress
from statistics import fmean
from typing import NamedTuple

import msgspec
import numpy as np

from commonack.errors import Drop, InputError
from commonack.files.channel_option import has_memory
from commonack.files.log import MessageSettled, TrafficRead
from commonack.incidents import DEFERRED, KERNEL_DROPS, OUTPUT_STALLS, STORE_ERRORS
from commonack.wire.frame import frame_size
from commonack.wire.segments import split
from commonack_lab.results import caveats
from commonack_lab.results.intervals import FEWEST_ROUNDS, failure_interval
from commonack_lab.results.ledger import Ledger
from commonack_lab.results.radio_use import RadioUse
from commonack_lab.results.trial_prediction import predict_trial
from commonack_lab.results.trials import Trial, split_trials

# The names of the messages decoded in each round.
_Decoded = dict[int | None, set[str]]
# The interval of a run that is too short for one. It is still a pair, as programs expect.
NO_INTERVAL = (0.0, 1.0)
_TOO_SHORT = (
    "the run is too short for an interval, which needs new messages spread over "
    f"{FEWEST_ROUNDS} rounds or more; compare several seeds instead"
)


class Summary(msgspec.Struct, kw_only=True):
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


class Result(NamedTuple):
    """A trial's summary, and the delay in seconds of each message that succeeded."""

    summary: Summary
    trial: Trial
    delays: list[float]


def summarize(ledger: Ledger) -> list[Result]:
    """One result for each set of station settings. Raises InputError if logs are missing."""
    processes = ledger.processes.values()
    arrived: set[str] = set().union(*(names for p in processes for names in p.decoded.values()))
    return [_summarize(trial, arrived) for trial in split_trials(ledger)]


def stalled_stage(summary: Summary) -> str | None:
    """If no message was delivered, a sentence that says where they stopped. Otherwise None."""
    if summary.delivered:
        return None
    if not summary.offered:
        return "the traffic offered no message"
    if STORE_ERRORS in summary.incidents or OUTPUT_STALLS in summary.incidents:
        return "the station could not write the messages; check --store and --output"
    if summary.radio_losses is not None and not summary.uplinks:
        return "no device heard a frame, so none sent; check --sf and the radius in --radio"
    if summary.radio_losses and sum(summary.radio_losses.values()) == summary.uplinks:
        return f"the radio model lost every uplink, as {', '.join(summary.radio_losses)}"
    if not summary.uplinks:
        return "no device heard a frame on the downlink, so none sent; check --downlink and --group"
    if summary.lost_uplinks == summary.uplinks:
        advice = "raise --round-ms" if summary.late else "check --station and the key"
        if summary.incidents.get(DEFERRED, 0) > summary.uplinks:
            advice = "raise --round-ms or lower the load"
        return f"no uplink reached the station in its round; {advice}"
    return "the uplink model erased every uplink; check --uplink"


def _summarize(trial: Trial, arrived: set[str]) -> Result:
    """Summarise one trial. `arrived` names the messages that any station decoded, in any trial."""
    if trial.unjudged and not trial.outcomes:
        raise InputError("the station's log covers none of the rounds in the devices' logs")
    decoded: _Decoded = {r: names for s in trial.stations for r, names in s.decoded.items()}
    delivered: set[str] = set().union(*decoded.values())
    acked = [o for o in trial.outcomes if o.outcome == "acked"]
    has_failed = [not _has_succeeded(o, trial, decoded, arrived) for o in trial.outcomes]
    successes = [o for o, failed in zip(trial.outcomes, has_failed, strict=True) if not failed]
    succeeded = len(successes)
    delays = [outcome.delay_s for outcome in successes if outcome.delay_s is not None]
    offered = len(trial.outcomes)
    empty_uplinks = sum(o.empty_uplinks for o in trial.outcomes)
    uplinks = sum(o.transmissions for o in trial.outcomes) + empty_uplinks
    rounds = [r for r in trial.rounds if r.received]
    radio = RadioUse.of(trial, len(delivered))
    on_the_air = sum((radio.losses or {}).values())
    lost_uplinks = max(uplinks - on_the_air - sum(r.received for r in rounds), 0)
    incidents: Counter[str] = Counter()
    for process in (*trial.stations, *trial.agents):
        incidents.update(process.incidents)

    specs = trial.settings.uplink, *(start.downlink for start in trial.agent_settings)
    # In a radio's cell, a device keeps its distance and its spreading factor.
    bursty_links = any(map(has_memory, specs)) or radio.losses is not None
    interval = failure_interval(trial.outcomes, has_failed, bursty_links=bursty_links)
    predicted, about_prediction = predict_trial(trial)
    traffic = next((start.traffic for start in trial.agent_settings if start.traffic), None)
    warnings = [
        *(traffic.warnings if traffic else ()),
        *caveats.incident_warnings(trial, incidents, lost_uplinks),
        *caveats.coverage_warnings(trial, delivered),
        *caveats.overload_warnings(trial, list(compress(trial.outcomes, has_failed))),
        *([_TOO_SHORT] if offered and interval is None else []),
        *about_prediction,
    ]

    settings = trial.settings
    segments, bits = split(settings.ack_bits, settings.tag_bytes, settings.mtu)
    mean_bits = fmean([r.bits / segments if r.bits else bits for r in rounds] or [bits])
    summary = Summary(
        scheme=settings.scheme,
        ack_bits=settings.ack_bits,
        frame_bytes=frame_size(bits, settings.tag_bytes, segments),
        segments=segments,
        hold_fp=settings.hold_fp,
        mean_frame_bytes=round(frame_size(0, settings.tag_bytes, segments) + mean_bits / 8, 2),
        offered=offered,
        succeeded=succeeded,
        false_acked=len(acked) - succeeded,
        gave_up=offered - len(acked),
        delivered=len(delivered),
        silent_loss=sum(o.message not in arrived for o in acked),
        repair=any(agent.repairs for agent in trial.agents),
        repaired=_repaired(trial, decoded),
        uplinks=uplinks,
        empty_uplinks=empty_uplinks,
        failure_rate=(offered - succeeded) / offered if offered else None,
        failure_ci=(interval or NO_INTERVAL) if offered else None,
        predicted_failure_rate=predicted,
        delay_p50_s=_percentile(delays, 50),
        delay_p95_s=_percentile(delays, 95),
        delay_p99_s=_percentile(delays, 99),
        barred_rounds=sum(r.send_probability < 1 for r in trial.rounds),
        downlink_duty_cycle=radio.downlink_duty_cycle,
        energy_mj_per_message=radio.energy_mj_per_message,
        radio_losses=radio.losses,
        late=incidents[Drop.LATE],
        kernel_drops=incidents[KERNEL_DROPS],
        lost_uplinks=lost_uplinks,
        mean_k=round(sum(r.decoded for r in rounds) / max(len(rounds), 1), 2),
        traffic=traffic,
        incidents=dict(sorted(incidents.items())),
        warnings=warnings,
    )
    return Result(summary, trial, delays)


def _has_succeeded(
    outcome: MessageSettled, trial: Trial, decoded: _Decoded, arrived: set[str]
) -> bool:
    """Whether a message's ACK was true.

    One that was confirmed under repair succeeds if any copy arrived. Any other must have been
    decoded in the round that acknowledged it.
    """
    if outcome.message in trial.confirmed:
        return outcome.message in arrived
    return outcome.outcome == "acked" and outcome.message in decoded.get(outcome.round, ())


def _repaired(trial: Trial, decoded: _Decoded) -> int:
    """Count the messages that reached the station only when they were resent after a gap."""
    resent_in = {o.message: o.resent_in for o in trial.outcomes if o.resent_in}
    copies = [(name, r) for r, names in decoded.items() for name in resent_in.keys() & names]
    needless = {name for name, round in copies if round not in resent_in[name]}
    return len({name for name, _ in copies} - needless)


def _percentile(values: list[float], percent: int) -> float | None:
    """The least of the values that `percent` of them don't exceed, or None if there are none."""
    return float(np.percentile(values, percent, method="inverted_cdf")) if values else None
