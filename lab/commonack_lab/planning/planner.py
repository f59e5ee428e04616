"""The planner: the B and L that serve a load best, or that just meet a target."""

import math
from bisect import bisect_left
from dataclasses import replace
from functools import cache, partial

from commonack.channels import Channel
from commonack.channels.base import ContentionModel
from commonack.errors import check_range
from commonack.sizing import Sizing
from commonack.wire.frame import MAX_SEGMENTS
from commonack.wire.segments import max_ack_bits, split
from commonack_basestation.config import StationConfig
from commonack_device.config import MAX_TX_LIMIT
from commonack_device.traffic import RandomTraffic
from commonack_lab.experiment import Experiment
from commonack_lab.planning import advice
from commonack_lab.planning.demand import Demand, message_counts
from commonack_lab.planning.plan import Plan
from commonack_lab.planning.search import best_length, shortest_length
from commonack_lab.prediction.links import Links, NoPredictionError, borrowed_links
from commonack_lab.prediction.network import Network

# The values of L that a search for a target tries in turn. More is not always better.
_LADDER = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 24, 32, 48, 64, 128, MAX_TX_LIMIT)
# From this L on, the best B changes little from one to the next, and the search ends if two of
# them in a row gain nothing.
_MANY_TX = 6
# A longer frame has to fail less by this share, and by this much, to be worth its bits.
_WORTHWHILE = 1e-3
_NEGLIGIBLE = 1e-18
_WORST_UPLINK_LOSS = 0.95


def senders_for(mean_k: float, station: StationConfig, traffic: RandomTraffic) -> float:
    """The uplinks a round of which `mean_k` are decoded. Under contention, just `mean_k`."""
    uplink = Channel("uplink", station.uplink, station.airtime)
    if isinstance(uplink.model, ContentionModel):
        return mean_k
    perfect = Channel("downlink", "none", station.airtime)
    links = Links(uplink, perfect, message_counts(traffic, uplink))
    return round(mean_k / (1 - min(links.mean_uplink_loss, _WORST_UPLINK_LOSS)), 4)


class Planner:
    """Plans the experiment's traffic and channels. Raises NoPredictionError, as do its methods."""

    def __init__(self, experiment: Experiment) -> None:
        station, device = experiment.station, experiment.device
        channels = uplink, downlink = (
            Channel("uplink", station.uplink, station.airtime),
            Channel("downlink", device.downlink, device.airtime),
        )
        messages = message_counts(experiment.traffic, *channels)
        self._links = Links(uplink, downlink, messages, experiment.decoded_gain_db)
        self._demand = Demand(experiment.traffic, station.round_ms)
        self._borrowed = borrowed_links(channels, {device for device, _ in messages})

    def plan(
        self,
        station: StationConfig,
        *,
        choose_bits: bool,
        max_tx: int | None,
        target: float | None = None,
    ) -> Plan:
        """Without a target, the B with the least failure.

        With one, the smallest L that can meet it, unless `max_tx` is given, and then the smallest
        B; if there is none, what comes closest. Unless it may `choose_bits`, B is the station's.
        """
        sizing = station.sizing(self._links.id_bits)
        lengths = _lengths(sizing) if choose_bits else [sizing.ack_bits]
        search = _Search(self._links, self._demand, sizing, lengths)
        if target is None:
            assert max_tx is not None
            chosen_tx, bits = max_tx, search.best(max_tx)
        else:
            check_range("target_failure", target, 1e-15, 1)
            chosen_tx = max_tx or search.fewest_transmissions(target)
            bits = search.shortest(chosen_tx, target)

        network = search.network(chosen_tx, bits)
        tally = self._demand.predict(network)
        reason = None
        if target is not None and tally.failure > target:
            longer_frame = "--ack-bits is fixed"
            if choose_bits:
                fades = self._links.fades and bits < lengths[-1]
                longer_frame = "a longer frame " + ("is lost too often" if fades else "can't help")
                if bits == lengths[-1]:
                    longer_frame = f"B can't exceed {MAX_SEGMENTS} segments"
            more_sends = "--max-tx is fixed" if max_tx else search.more_sends
            reason = advice.why_missed(
                network, tally, longer_frame=longer_frame, more_sends=more_sends
            )
        mean_bits = tally.per_uplink(tally.bits_sum) or network.sizing.split.bits
        return Plan(
            scheme=station.scheme,
            ack_bits=bits,
            max_tx=chosen_tx,
            predicted_failure_rate=tally.failure,
            false_ack_rate=tally.per_message(tally.false_acked),
            frame_bytes=network.sizing.frame_bytes(),
            segments=network.sizing.split.segments,
            mean_frame_bytes=round(network.sizing.frame_bytes(0) + mean_bits / 8, 2),
            mean_k=round(tally.per_uplink(tally.k_sum), 2),
            false_positive_rate=tally.per_uplink(tally.fp_sum),
            false_negative_rate=tally.per_uplink(tally.fn_sum),
            downlink_loss=tally.unheard / tally.decoded if tally.decoded else 1,
            uplinks_per_message=tally.per_message(tally.uplinks),
            meets_target=None if target is None else reason is None,
            reason=reason,
            warnings=[*advice.warnings_for(network, self._demand.load, tally), *self._borrowed],
        )


def _lengths(sizing: Sizing) -> list[int]:
    """Every B worth trying: each that fits one frame, and then steps of about 1%."""
    one, most = (max_ack_bits(sizing.tag_bytes, sizing.mtu, n) for n in (1, MAX_SEGMENTS))
    lengths = list(range(8, one + 1, 8))
    if not sizing.scheme.keyed:
        # To a list of identifiers, bits that add none are of no use.
        shortest = {sizing.scheme.fit(bits, sizing.id_bits): bits for bits in reversed(lengths)}
        lengths = sorted(shortest.values())
    bits = one
    while bits < most:
        lengths.append(bits := min(bits + 8 + bits // 800 * 8, most))
    # At a small MTU, two segments can each be too short for what one frame holds.
    return [b for b in lengths if sizing.holds(1, split(b, sizing.tag_bytes, sizing.mtu).bits)]


class _Search:
    """One scheme's failure over L and B. `more_sends` says what ended a search of L in vain."""

    def __init__(self, links: Links, demand: Demand, sizing: Sizing, lengths: list[int]) -> None:
        self.more_sends = "more transmissions don't help"
        self._links = links
        self._lengths = lengths
        one_frame = max_ack_bits(sizing.tag_bytes, sizing.mtu, segments=1)
        self._single = [bits for bits in lengths if bits <= one_frame] or lengths
        self._best: dict[int, int] = {}
        self._sizing = cache(lambda bits: replace(sizing, ack_bits=bits))
        self._failure = cache(lambda max_tx, bits: demand.estimate(self.network(max_tx, bits)))

    def network(self, max_tx: int, bits: int) -> Network:
        return Network(self._links, self._sizing(bits), max_tx)

    def best(self, max_tx: int) -> int:
        return self.shortest(max_tx, self._least(max_tx)[0] * (1 + _WORTHWHILE) + _NEGLIGIBLE)

    def shortest(self, max_tx: int, target: float) -> int:
        """The smallest B that meets the target, or else the best."""
        failure, bits = self._least(max_tx)
        if failure > target:
            return self.best(max_tx)
        return shortest_length(self._lengths, partial(self._failure, max_tx), target, bits)

    def fewest_transmissions(self, target: float) -> int:
        """The smallest L that can meet the target, or else the best."""
        tried: dict[int, float] = {}
        for max_tx in _LADDER:
            try:
                failure = self._least(max_tx)[0]
            except NoPredictionError:
                if not tried:
                    raise
                self.more_sends = f"no L above {max(tried)} can be predicted"
                break
            if failure <= target:
                between = range(max(tried, default=0) + 1, max_tx)
                index = bisect_left(between, True, key=lambda tx: self._least(tx)[0] <= target)
                return between.start + index
            tried[max_tx] = failure
            *earlier, before, last = math.inf, math.inf, *tried.values()
            if max_tx > _MANY_TX and min(before, last) * (1 + _WORTHWHILE) > min(earlier):
                break
        else:
            if tried[MAX_TX_LIMIT] == min(tried.values()):
                self.more_sends = f"L can't exceed {MAX_TX_LIMIT}"
        close = min(tried.values()) * (1 + _WORTHWHILE)
        return next(max_tx for max_tx, failure in tried.items() if failure <= close)

    def _least(self, max_tx: int) -> tuple[float, int]:
        """The least failure, and its B. Unless frames fade, a longer one is never worse."""
        failure = partial(self._failure, max_tx)
        if self._links.fades and max_tx not in self._best:
            fewer = max((tx for tx in self._best if _MANY_TX <= tx < max_tx), default=0)
            near = self._best.get(fewer)
            bits = best_length(self._single, failure, near if near in self._single else None)
            # The model gives each segment symbols of its own, so more of them would always seem
            # free. They are therefore tried only if a whole datagram is too short.
            if bits == self._single[-1]:
                bits = best_length(self._lengths, failure, near)
            self._best[max_tx] = bits
        bits = self._best.get(max_tx, self._lengths[-1])
        return failure(bits), bits
