"""Where the formulas stop being right. Each check raises NoPredictionError with its reason.

The checks use the settings and the model's own figures, and never the outcomes of messages.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import gammaln, ndtr, xlogy

from commonack.sizing import Sizing
from commonack_lab.analysis.prediction.links import NoPredictionError
from commonack_lab.analysis.prediction.loads import Load, predict_steady, steady_state
from commonack_lab.analysis.prediction.network import FleetModel, Network, Stepped, Tally

# The largest share of messages that may queue behind their device's previous one. On a channel with
# memory, messages from a file are assumed to start in a random state. A queued one doesn't, which
# shifts the failure rate by about the share that are queued.
_MAX_QUEUED = 0.05
# A prediction stands while the messages that it can only guess at are at most this share of those
# that it expects to fail.
_MOST_DOUBT = 0.1
# A prediction stands while the error that the load may have moves it by at most this share.
_MOST_SHIFT = 0.1
# An error in the load of less than this share is not looked into.
_NEGLIGIBLE_ERROR = 1e-4
# The model follows repeated collisions to first order, which was right up to this in simulations.
_MOST_RECOLLISION = 0.2
# A second steady state is within reach if a load that is higher by this many standard deviations of
# a round's senders leads into it.
_REACH = 1.5
# The ways in which the model's load may be wrong.
_FULL_FRAME = (
    "the messages that a full frame leaves out come back together, which has no formula at a load "
    "so near the frame's capacity"
)
_FEW_SENDERS = (
    "retransmissions or a lack of devices often keep a round from its number of --senders"
)
_BUSY_DEVICES = "the devices with the worst links fall behind, which changes the load over time"


def check_doubt(fleet: FleetModel, tally: Tally) -> None:
    """Raise NoPredictionError if much of the fleet's failure is a guess."""
    if fleet.doubt > _MOST_DOUBT * tally.failure:
        raise NoPredictionError(
            "many devices wait long for their first frame, which has only a rough formula"
        )


def check_queued_share(share: float) -> None:
    """Raise NoPredictionError if too many messages queue behind their device's previous one.

    This is for channels with memory, when the traffic is not a `Load` and so `allow_for_waiting`
    can't correct for queueing.
    """
    if share > _MAX_QUEUED:
        raise NoPredictionError(
            f"{share:.0%} of the messages follow straight on their device's last or wait for its "
            "first frame, and no formula says how such traffic meets bursts of loss"
        )


def check_load(network: Network, loads: Sequence[Load], tallies: Sequence[Tally]) -> None:
    """Refuse if a failure is sensitive to what the model leaves out of a round's load.

    The model draws each round's senders anew, from one pool for each fleet. This estimates by how
    many senders that is wrong, and tries a load that is higher by as many.
    """
    total = Tally.of_all(tallies)
    if not total.decoded:
        return
    # Under --senders a retransmission takes the place of a new message, so it adds no load.
    pairs = [pair for pair in zip(loads, tallies, strict=True) if pair[1].uplinks]
    resent = sum(tally.uplinks - tally.started for load, tally in pairs if not load.top_up)
    if any(tally.per_uplink(tally.recollision_sum) > _MOST_RECOLLISION for tally in tallies):
        raise NoPredictionError("the same devices collide again and again, which has no formula")
    steps = steady_state(network, loads, congested=False)
    errors = {
        _FULL_FRAME: _left_out_together(network.sizing, total) * resent / total.uplinks,
        _FEW_SENDERS: sum(_top_up_error(load, tally) for load, tally in pairs if load.top_up),
        _BUSY_DEVICES: sum(map(_backlog_error, network.fleets, loads, steps)),
    }
    senders = total.per_uplink(total.k_sum) * total.uplinks / total.decoded
    error = sum(errors.values()) / senders
    if error < _NEGLIGIBLE_ERROR:
        return
    higher = predict_steady(network, _scaled(loads, 1 + error))
    for usual, more in zip(predict_steady(network, loads), higher, strict=True):
        if abs(more.failure - usual.failure) > _MOST_SHIFT * usual.failure:
            raise NoPredictionError(max(errors, key=lambda reason: errors[reason]))


def check_stability(network: Network, loads: Sequence[Load]) -> None:
    """Refuse if a run may well fall into its second steady state. Call it only if there is one."""
    calm = Tally.of_all(predict_steady(network, loads))
    congested = Tally.of_all(predict_steady(network, loads, congested=True))
    swollen = _scaled(loads, 1 + _REACH / math.sqrt(calm.uplinks))
    if Tally.of_all(predict_steady(network, swollen)).failure > congested.failure:
        raise NoPredictionError("a few busy rounds may tip the network into congestion, or may not")


def _scaled(loads: Sequence[Load], factor: float) -> list[Load]:
    return [replace(load, mean=load.mean * factor) for load in loads]


def _backlog_error(fleet: FleetModel, load: Load, step: Stepped) -> float:
    """The uplinks a round that the model counts, and that devices with bad links can't send."""
    if load.top_up or load.exact:
        return 0
    by_class = step.tally.started * fleet.lifetime(step.unacked).sum(axis=(0, 2, 3))
    return float(np.maximum(by_class - fleet.class_shares * load.devices, 0).sum())


def _left_out_together(sizing: Sizing, total: Tally) -> float:
    """How many more decoded uplinks than usual a retransmission meets, because of a full frame."""
    segments = sizing.split.segments
    mean = total.per_uplink(total.k_sum) / segments
    ks = np.arange(int(mean + 10 * math.sqrt(mean)) + 20)
    weights = np.exp(xlogy(ks, mean) - mean - gammaln(ks + 1))
    excess = np.maximum(ks - sizing.capacity, 0)
    usual = float(weights @ excess)
    unacked = total.uplinks - total.started + total.gave_up
    if not (usual and unacked > 0):
        return 0
    # Given that one uplink is left out, these others are left out with it, beyond the usual number.
    with_it = max(float(weights @ excess**2) / usual - 1 - usual, 0)
    share_left_out = total.decoded * total.per_uplink(total.fn_sum) / unacked
    return with_it * min(share_left_out, 1)


def _top_up_error(load: Load, tally: Tally) -> float:
    """The mean by which a round's senders differ from the Poisson number that was drawn for it.

    They are more if the retransmissions alone exceed it, and fewer if the devices don't reach it.
    """
    resent = load.mean * (1 - tally.started / tally.uplinks)
    too_many = _mean_excess(resent - load.mean, load.mean + resent)
    return too_many + _mean_excess(load.mean - load.devices, load.mean)


def _mean_excess(mean: float, variance: float) -> float:
    """The mean of a normal variable's positive part."""
    spread = math.sqrt(variance)
    density = math.exp(-(mean**2) / variance / 2) / math.sqrt(2 * math.pi)
    return mean * float(ndtr(mean / spread)) + spread * density
