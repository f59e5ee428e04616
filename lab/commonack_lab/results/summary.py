"""The summary: the station's record joined with the devices' (docs/results.md)."""

from collections import Counter
from collections.abc import Iterator
from statistics import fmean
from typing import NamedTuple

import msgspec
from scipy.special import betaincinv

from commonack.errors import Drop, InputError
from commonack.incidents import (
    DEFERRED,
    KERNEL_DROPS,
    OUTPUT_STALLS,
    STORE_ERRORS,
    deserves_warning,
    explain,
)
from commonack.wire.frame import frame_size
from commonack.wire.segments import split
from commonack_lab.prediction.links import NoPredictionError
from commonack_lab.results.ledger import Ledger
from commonack_lab.results.trial_prediction import predict_trial
from commonack_lab.results.trials import Trial, split_trials

# The names of the messages decoded in each round.
_Decoded = dict[int | None, set[str]]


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
    late: int
    kernel_drops: int
    lost_uplinks: int
    mean_k: float
    incidents: dict[str, int]
    warnings: list[str]


class Result(NamedTuple):
    summary: Summary
    trial: Trial


def summarize(ledger: Ledger) -> list[Result]:
    """One result for each set of station settings. Raises InputError if logs are missing."""
    processes = ledger.processes.values()
    arrived: set[str] = set().union(*(names for p in processes for names in p.decoded.values()))
    return [Result(_summarize(trial, arrived), trial) for trial in split_trials(ledger)]


def stalled_stage(summary: Summary) -> str | None:
    """If no message was delivered, a sentence that says where they stopped. Otherwise None."""
    if summary.delivered:
        return None
    if not summary.offered:
        return "the traffic offered no message"
    if STORE_ERRORS in summary.incidents or OUTPUT_STALLS in summary.incidents:
        return "the station could not write the messages; check --store and --output"
    if not summary.uplinks:
        return "no device heard a frame on the downlink, so none sent; check --downlink and --group"
    if summary.lost_uplinks == summary.uplinks:
        slow = summary.late or summary.incidents.get(DEFERRED, 0) > summary.uplinks
        advice = "raise --round-ms or lower the load" if slow else "check --station and the key"
        return f"no uplink reached the station in its round; {advice}"
    return "the uplink model erased every uplink; check --uplink"


def confidence_interval(failures: int, trials: int) -> tuple[float, float]:
    """The exact (Clopper-Pearson) 95% interval of a binomial rate."""
    low = betaincinv(failures, trials - failures + 1, 0.025) if failures else 0
    high = betaincinv(failures + 1, trials - failures, 0.975) if failures < trials else 1
    return float(low), float(high)


def _summarize(trial: Trial, arrived: set[str]) -> Summary:
    """Summarise one trial. `arrived` names the messages that any station decoded, in any trial."""
    if trial.unjudged and not trial.outcomes:
        raise InputError("the station's log covers none of the rounds in the devices' logs")
    decoded: _Decoded = {r: names for s in trial.stations for r, names in s.decoded.items()}
    delivered: set[str] = set().union(*decoded.values())
    acked = [o for o in trial.outcomes if o.outcome == "acked"]
    # A message confirmed under repair succeeds if any copy arrived. Any other must have been
    # decoded in the round that acknowledged it.
    succeeded = sum(
        o.message in (arrived if o.message in trial.confirmed else decoded.get(o.round, ()))
        for o in acked
    )
    offered = len(trial.outcomes)
    empty_uplinks = sum(o.empty_uplinks for o in trial.outcomes)
    uplinks = sum(o.transmissions for o in trial.outcomes) + empty_uplinks
    rounds = [r for station in trial.stations for r in station.rounds.values() if r.received]
    lost_uplinks = max(uplinks - sum(r.received for r in rounds), 0)
    incidents: Counter[str] = Counter()
    for process in (*trial.stations, *trial.agents):
        incidents.update(process.incidents)

    warnings = [explain(*item) for item in sorted(incidents.items()) if deserves_warning(*item)]
    if lost_uplinks:
        warnings.append(f"lost_uplinks = {lost_uplinks}: uplinks lost to no channel model")
    warnings += _coverage_warnings(trial, delivered)
    try:
        predicted, caveats = predict_trial(trial)
        warnings += caveats
    except NoPredictionError as error:
        predicted = None
        warnings.append(f"no prediction: {error}")

    settings = trial.settings
    segments, bits = split(settings.ack_bits, settings.tag_bytes, settings.mtu)
    mean_bits = fmean([r.bits / segments if r.bits else bits for r in rounds] or [bits])
    return Summary(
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
        failure_ci=confidence_interval(offered - succeeded, offered) if offered else None,
        predicted_failure_rate=predicted,
        late=incidents[Drop.LATE],
        kernel_drops=incidents[KERNEL_DROPS],
        lost_uplinks=lost_uplinks,
        mean_k=round(sum(r.decoded for r in rounds) / max(len(rounds), 1), 2),
        incidents=dict(sorted(incidents.items())),
        warnings=warnings,
    )


def _repaired(trial: Trial, decoded: _Decoded) -> int:
    """Count the messages that reached the station only when they were resent after a gap."""
    resent_in = {o.message: o.resent_in for o in trial.outcomes if o.resent_in}
    copies = [(name, r) for r, names in decoded.items() for name in resent_in.keys() & names]
    needless = {name for name, round in copies if round not in resent_in[name]}
    return len({name for name, _ in copies} - needless)


def _coverage_warnings(trial: Trial, delivered: set[str]) -> Iterator[str]:
    """Warnings that the figures cover less than a whole run, such as for missing log records."""
    reasons = Counter(outcome.reason for outcome in trial.outcomes)
    unexplained = len(delivered - {outcome.message for outcome in trial.outcomes})
    omissions = {
        "messages given up because their agent was stopped": reasons["stopped"],
        "messages given up unsent, because their device heard no frame": reasons["no_frames"],
        "acknowledged messages left out, because no station's log has their round": trial.unjudged,
        "delivered messages that no device's log accounts for": unexplained,
        "records missing from the logs": sum(
            process.missing_records for process in (*trial.stations, *trial.agents)
        ),
        "stations still running or killed, or whose log has lost its tail": sum(
            not station.stopped for station in trial.stations
        ),
        "agents still running or killed, whose unsettled messages are not counted": sum(
            not agent.stopped for agent in trial.agents
        ),
    }
    return (f"{what}: {count}" for what, count in omissions.items() if count)
