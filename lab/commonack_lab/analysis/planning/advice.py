"""A plan's warnings, and the explanation of why it misses its target."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from commonack.schemes.base import DEFAULT_MAX_FP
from commonack_lab.analysis.planning.costs import LoadedNetwork
from commonack_lab.analysis.planning.plan import FleetForecast
from commonack_lab.analysis.prediction import overload
from commonack_lab.analysis.prediction.limits import check_doubt, check_load
from commonack_lab.analysis.prediction.links import NoPredictionError
from commonack_lab.analysis.prediction.loads import Load, warn_of_collapse
from commonack_lab.analysis.prediction.network import Network, Tally

# A frame is swamped when it leaves out more than this share of the decoded uplinks.
_LEFT_OUT = 0.05
# A warning blames retransmissions, not the load, when they exceed this share of the uplinks.
_RETRANSMITTED = 0.2
# A plan with a higher ε_fp than this gets a warning if it assumes that no uplink is lost.
_RISKY_FP = 0.01


class Remedies(NamedTuple):
    """Which of the options against overload are on."""

    barring: bool
    backoff: bool


def of_fleet(name: str | None, text: str) -> str:
    """A warning or a reason, which names its fleet if that has a name."""
    return text if name is None else f"in the fleet {name}, {text}"


def rough(error: NoPredictionError) -> str:
    """The warning of a plan for a case in which a run would get no prediction."""
    return f"the figures are rough, since {error}"


def overload_warnings(
    model: LoadedNetwork,
    fleets: Sequence[FleetForecast],
    thinned_to: Load | None,
    remedies: Remedies,
) -> Iterator[str]:
    """`thinned_to` is the load that the prediction took in place of an overload, if it did."""
    network, loads = model.network, model.demand.loads
    tally = Tally.of_all(fleet.tally for fleet in fleets)
    if thinned_to:
        yield (
            "the uplink would be overloaded, so the figures take the devices to thin out to about "
            f"{thinned_to.mean:.0f} senders a round; simulate measures how long messages wait"
        )
    remedy = overload.remedy(backoff_helps=not loads and not remedies.backoff)
    if remedies.barring:
        remedy = "barring will make messages wait instead, which the figures leave out"
    elif remedies.backoff:
        remedy = f"backoff, which the figures leave out, may not be enough, but {remedy}"
    if swamping := _swamping(network, loads, tally):
        # With `--senders` the user has fixed every round's load, so no remedy applies.
        yield swamping if model.demand.has_fixed_senders else f"{swamping}; {remedy}"
    if not loads or thinned_to:
        return
    for fleet, load in zip(fleets, loads, strict=True):
        started = fleet.tally.started
        if not load.top_up and started + fleet.tally.never_sent < 0.99 * load.mean:
            yield of_fleet(
                fleet.name,
                f"the devices can start only {started:,.1f} of the {load.mean:,.1f} messages "
                "a round, so their queues grow for as long as the load lasts",
            )
    yield from warn_of_collapse(network, loads, barring=remedies.barring)


def _swamping(network: Network, loads: Sequence[Load], tally: Tally) -> str | None:
    """What would overload the frame or the uplink, if anything would."""
    resent = 1 - tally.per_uplink(tally.started)
    culprit = "the load"
    if resent > _RETRANSMITTED:
        culprit = f"retransmissions, {resent:.0%} of the uplinks,"
    contention = network.contention
    if loads and contention and tally.uplinks > overload.most_senders(contention):
        return f"{culprit} would swamp the uplink, with {tally.uplinks:.0f} senders a round"
    failed, messages = tally.failed_in_overload, tally.started
    if not loads and overload.deserves_warning(failed, messages):
        return f"overload would make about {failed:,.0f} of the {messages:,.0f} messages fail"
    if _leaves_many_out(tally):
        return f"{culprit} would swamp the frame: {_overflow(network, tally)}"
    return None


def other_warnings(model: LoadedNetwork, fleets: Sequence[FleetForecast]) -> Iterator[str]:
    """Warnings of a high ε_fp, and of figures that are partly a guess."""
    tally = Tally.of_all(fleet.tally for fleet in fleets)
    k, fp = tally.per_uplink(tally.k_sum), tally.per_uplink(tally.fp_sum)
    if fp > DEFAULT_MAX_FP and not _leaves_many_out(tally) and not model.demand.has_fixed_senders:
        yield f"the load would swamp the frame: at K = {k:.0f}, false positives reach {fp:.0%}"
    if model.beyond_repair:
        yield (
            f"at false positives of {fp:.0%}, repair needs many more uplinks and has no formula, "
            "so the figures count each false ACK as a failure"
        )
    elif fp > _RISKY_FP and math.isclose(tally.decoded, tally.uplinks):
        yield (
            f"false positives of {fp:.0%} do no harm only because no uplink is lost; "
            "plan with the --uplink that you expect"
        )
    for fleet_model, fleet in zip(model.network.fleets, fleets, strict=True):
        try:
            check_doubt(fleet_model, fleet.tally)
        except NoPredictionError as error:
            yield of_fleet(fleet.name, rough(error))
    if loads := model.demand.loads:
        try:
            check_load(model.network, loads, [fleet.tally for fleet in fleets])
        except NoPredictionError as error:
            yield rough(error)


def why_missed(
    network: Network, tally: Tally, *, why_not_larger_b: str, why_not_larger_l: str
) -> str:
    """Name the main cause of a plan's failure rate.

    `why_not_larger_b` and `why_not_larger_l` are clauses that say why a larger B or L is no remedy.
    """
    cause = max(tally.never_sent, tally.false_acked, tally.gave_up)
    share = f"{tally.per_message(cause):.3g} of the messages"
    if cause == tally.never_sent:
        return f"{share} are never sent, since their devices hear no frame"
    if cause == tally.false_acked:
        return (
            f"{share} are falsely acknowledged, which no retransmission mends, and "
            f"{why_not_larger_b}"
        )
    if _leaves_many_out(tally):
        return f"{share} are given up, since {_overflow(network, tally)}, and {why_not_larger_b}"
    lost, unheard = 1 - tally.per_uplink(tally.decoded), tally.unheard / (tally.decoded or 1)
    return (
        f"{share} are given up, since {lost:.0%} of the uplinks and {unheard:.0%} of their frames "
        f"are lost, and {why_not_larger_l}"
    )


def _leaves_many_out(tally: Tally) -> bool:
    return tally.per_uplink(tally.fn_sum) > _LEFT_OUT


def _overflow(network: Network, tally: Tally) -> str:
    k = tally.per_uplink(tally.k_sum)
    segments, capacity = network.sizing.split.segments, network.sizing.capacity
    frames = "a frame acknowledges" if segments == 1 else f"{segments} segments acknowledge"
    return f"K averages {k:.0f} and {frames} at most {segments * capacity}"
