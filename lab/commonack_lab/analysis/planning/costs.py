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

# A false ACK ends a retry, which may spare other messages. That relief is charged once it exceeds
# this share of the false ACKs, so that ordinary plans minimise the paper's failure exactly.
_TOLERATED_RELIEF = 0.1
# Repair mends a false ACK, but late and with more uplinks, so one counts as this much of a failure.
_MENDED_WEIGHT = 0.01
# Beside the best B, a shorter one may have twice the false ACKs, and this many more a message.
_FEW_FALSE_ACKS = 1e-5
# Under repair, it may have this many times the uplinks.
_FEW_MORE_UPLINKS = 1.01
# The middle of each tenth of a normal distribution.
_DECILES = [NormalDist().inv_cdf((tenth + 0.5) / 10) for tenth in range(10)]


class Cost(NamedTuple):
    """`loss` is what the search minimises. It and the other two are for each message."""

    loss: float
    false_acked: float
    # With empty uplinks. It is 0 without repair, where B has no say in them.
    repair_uplinks: float = 0

    def wastes_little_beside(self, best: "Cost") -> bool:
        """Whether its false ACKs and uplinks are near those of the B with the least loss."""
        return (
            self.false_acked <= 2 * best.false_acked + _FEW_FALSE_ACKS
            and self.repair_uplinks <= _FEW_MORE_UPLINKS * best.repair_uplinks
        )


class Model(NamedTuple):
    """A network under its demand, which includes `empty_hits` empty uplinks for each message.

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

    def model(self, sizing: Sizing, max_tx: int) -> Model:
        if self._confirmations is None:
            return Model(Network(self.links, sizing, max_tx), self._demand)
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

    def _without_repair(self, model: Model) -> Cost:
        network, demand = model.network, model.demand
        estimate = demand.estimate(network)
        # Under the paper's load a retry adds no sender, so ending one relieves nobody.
        papers_load = demand.load and demand.load.top_up and not network.contention
        if papers_load or not estimate.false_acked:
            return Cost(estimate.failure, estimate.false_acked)
        # With `repair`, a network is one in which no false ACK ends a retry.
        unrelieved = demand.estimate(Network(self.links, network.sizing, network.max_tx, True))
        charged = unrelieved.failure + (1 - _TOLERATED_RELIEF) * estimate.false_acked
        return Cost(max(estimate.failure, charged), estimate.false_acked)

    def _under_repair(
        self, sizing: Sizing, max_tx: int, confirmations: Confirmations
    ) -> tuple[Model, Estimate]:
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
            return Model(plain, demand, needed, beyond_repair=True), estimate
        return Model(network, demand, needed), estimate


def _typical_fps(sizing: Sizing, decoded: float) -> Iterator[float]:
    """ε_fp in equally likely rounds, if K is Poisson. Its mean would be that of the rare worst."""
    mean = decoded / sizing.split.segments
    for score in _DECILES:
        k = min(max(round(mean + score * math.sqrt(mean)), 1), sizing.capacity)
        yield sizing.scheme.false_positive_rate(k, sizing.bits(k)) if k else 0
