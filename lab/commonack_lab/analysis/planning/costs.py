"""What a choice of B and L costs the user (docs/planning.md, "What a plan minimises")."""

import math
from collections.abc import Iterator
from statistics import NormalDist, fmean
from typing import NamedTuple

from commonack.sizing import Sizing
from commonack_lab.analysis.planning.confirmations import Confirmations
from commonack_lab.analysis.planning.demand import Demand, Estimate
from commonack_lab.analysis.prediction.links import Links
from commonack_lab.analysis.prediction.network import MOST_FP_UNDER_REPAIR, Network

# A false ACK stops a message's retransmissions, and the lighter load helps other messages. A plan
# must not count on that, so its cost includes any such gain beyond this share of the false ACKs.
# Ordinary plans stay below the share, and so minimise the paper's failure exactly.
_TOLERATED_RELIEF = 0.1
# Repair mends a false ACK, but late and with more uplinks, so one counts as this much of a failure.
_MENDED_WEIGHT = 0.01
# A B that is shorter than the best may be chosen if it has at most twice the best one's false ACKs,
# plus this many for each message.
_FEW_FALSE_ACKS = 1e-5
# Under repair, the shorter B must also need at most this many times the best one's uplinks.
_FEW_MORE_UPLINKS = 1.01
# Ten equally likely values of a standard normal variable: its quantiles at 5%, 15%, ... 95%.
_DECILES = [NormalDist().inv_cdf((tenth + 0.5) / 10) for tenth in range(10)]


class Cost(NamedTuple):
    """The cost of a B and an L, for each message. `loss` is what the search minimises."""

    loss: float
    false_acked: float
    # All uplinks, empty ones included. Without repair it is left at 0, since B hardly affects it.
    repair_uplinks: float = 0

    def wastes_little_beside(self, best: "Cost") -> bool:
        """Whether its false ACKs and uplinks are near those of the B with the least loss."""
        return (
            self.false_acked <= 2 * best.false_acked + _FEW_FALSE_ACKS
            and self.repair_uplinks <= _FEW_MORE_UPLINKS * best.repair_uplinks
        )


class LoadedNetwork(NamedTuple):
    """A network and the demand on it, which includes `empty_hits` empty uplinks for each message.

    `beyond_repair` means that repair has no formula at this ε_fp, and is left out of the network.
    """

    network: Network
    demand: Demand
    empty_hits: float = 0
    beyond_repair: bool = False


class Costs:
    """Prices a B and an L for given links and demand. `confirmations` is None without repair."""

    def __init__(self, links: Links, demand: Demand, confirmations: Confirmations | None) -> None:
        self.links = links
        self._demand = demand
        self._confirmations = confirmations

    def model(self, sizing: Sizing, max_tx: int) -> LoadedNetwork:
        if self._confirmations is None:
            return LoadedNetwork(Network(self.links, sizing, max_tx), self._demand)
        return self._under_repair(sizing, max_tx, self._confirmations)[0]

    def of(self, sizing: Sizing, max_tx: int) -> Cost:
        if self._confirmations is None:
            return self._without_repair(self.model(sizing, max_tx))
        model, estimate = self._under_repair(sizing, max_tx, self._confirmations)
        mended = estimate.uplinks * estimate.uplink_loss * estimate.fp
        cost = Cost(estimate.failure + _MENDED_WEIGHT * mended, 0)
        if model.beyond_repair:
            cost = self._without_repair(model)
        return cost._replace(repair_uplinks=estimate.uplinks * (1 + model.empty_hits))

    def _without_repair(self, model: LoadedNetwork) -> Cost:
        network, demand = model.network, model.demand
        estimate = demand.estimate(network)
        # Under the paper's load, the number of senders is fixed, so a false ACK helps nobody else.
        papers_load = demand.load and demand.load.top_up and not network.contention
        if papers_load or not estimate.false_acked:
            return Cost(estimate.failure, estimate.false_acked)
        # In a network with `repair`, no false ACK stops a message's retransmissions.
        unrelieved = demand.estimate(
            Network(self.links, network.sizing, network.max_tx, repair=True)
        )
        charged = unrelieved.failure + (1 - _TOLERATED_RELIEF) * estimate.false_acked
        return Cost(max(estimate.failure, charged), estimate.false_acked)

    def _under_repair(
        self, sizing: Sizing, max_tx: int, confirmations: Confirmations
    ) -> tuple[LoadedNetwork, Estimate]:
        """Empty uplinks raise ε_fp, which calls for more of them, so iterate until they settle."""
        network, empty_hits = Network(self.links, sizing, max_tx, repair=True), 0.0
        while True:
            demand = self._demand.with_empty_uplinks(empty_hits)
            estimate = demand.estimate(network)
            rates = _typical_fps(sizing, estimate.k)
            needed = fmean(confirmations.empty_hits(fp, estimate.uplink_loss) for fp in rates)
            if needed <= empty_hits + 0.005:
                break
            empty_hits = needed
        if estimate.fp > MOST_FP_UNDER_REPAIR:
            plain = Network(self.links, sizing, max_tx)
            return LoadedNetwork(plain, demand, needed, beyond_repair=True), estimate
        return LoadedNetwork(network, demand, needed), estimate


def _typical_fps(sizing: Sizing, decoded: float) -> Iterator[float]:
    """ε_fp in ten equally likely rounds, if K is Poisson.

    The mean ε_fp is no use for typical rounds, since the rare rounds with a large K dominate it.
    """
    mean = decoded / sizing.split.segments
    for score in _DECILES:
        k = min(max(round(mean + score * math.sqrt(mean)), 1), sizing.capacity)
        yield sizing.scheme.false_positive_rate(k, sizing.bits(k)) if k else 0
