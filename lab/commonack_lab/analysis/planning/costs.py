"""What a choice of B and L costs the user (docs/planning.md, "What a plan minimises")."""

import math
from collections.abc import Iterable, Iterator, Sequence
from statistics import NormalDist, fmean
from typing import NamedTuple, Self

from commonack.sizing import Sizing
from commonack_lab.analysis.planning.confirmations import Confirmations
from commonack_lab.analysis.planning.demand import Demand, Estimate
from commonack_lab.analysis.prediction.links import Links
from commonack_lab.analysis.prediction.network import MOST_FP_UNDER_REPAIR, FleetModel, Network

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
    repair_uplinks: float
    # The loss, but of only those fleets that take the plan's L.
    shared_loss: float

    @classmethod
    def worst_of(cls, costs: Iterable[Self]) -> Self:
        """Each part at the fleet in which it is highest."""
        return cls(*map(max, zip(*costs, strict=True)))

    def wastes_little_beside(self, best: "Cost") -> bool:
        """Whether its false ACKs and uplinks are near those of the B with the least loss."""
        return (
            self.false_acked <= 2 * best.false_acked + _FEW_FALSE_ACKS
            and self.repair_uplinks <= _FEW_MORE_UPLINKS * best.repair_uplinks
        )


class PlannedFleet(NamedTuple):
    """A fleet as a plan sees it.

    `own_max_tx` is None if it takes the plan's L, and `confirmations` is None without repair.
    """

    name: str | None
    links: Links
    own_max_tx: int | None
    confirmations: Confirmations | None


class LoadedNetwork(NamedTuple):
    """A network and the demand on it, which includes each fleet's `empty_hits` for each message.

    `beyond_repair` means that repair has no formula at this ε_fp, and is left out of the network.
    """

    network: Network
    demand: Demand
    empty_hits: Sequence[float]
    beyond_repair: bool = False


class Costs:
    """Prices a B and an L for given fleets and demand. The price is that of the worst fleet."""

    def __init__(self, fleets: Sequence[PlannedFleet], demand: Demand) -> None:
        self.fades = any(fleet.links.fades for fleet in fleets)
        self._fleets = fleets
        self._demand = demand
        self._repairs = [fleet.confirmations is not None for fleet in fleets]

    def model(self, sizing: Sizing, max_tx: int) -> LoadedNetwork:
        return self._settled(sizing, max_tx)[0]

    def of(self, sizing: Sizing, max_tx: int) -> Cost:
        model, estimates = self._settled(sizing, max_tx)
        counted = model.demand.estimate(model.network) if model.beyond_repair else estimates
        losses = self._losses(model, counted, max_tx)
        return Cost.worst_of(
            Cost(
                loss=loss,
                false_acked=one.false_acked,
                repair_uplinks=estimate.uplinks * (1 + empty_hits) if fleet.confirmations else 0,
                shared_loss=0 if fleet.own_max_tx else loss,
            )
            for fleet, loss, one, estimate, empty_hits in zip(
                self._fleets, losses, counted, estimates, model.empty_hits, strict=True
            )
        )

    def _losses(
        self, model: LoadedNetwork, estimates: Sequence[Estimate], max_tx: int
    ) -> Iterator[float]:
        """Each fleet's failure, corrected for what false ACKs do."""
        network, demand = model.network, model.demand
        # Under the paper's load, the number of senders is fixed, so a false ACK helps nobody else.
        papers_load = demand.has_fixed_senders and not network.contention
        may_relieve = not papers_load and any(estimate.false_acked for estimate in estimates)
        unrelieved = estimates
        if may_relieve:
            # In a fleet with `repair`, no false ACK stops a message's retransmissions.
            everywhere = [True] * len(self._fleets)
            unrelieved = demand.estimate(self._network(network.sizing, max_tx, everywhere))
        for fleet, estimate, other in zip(network.fleets, estimates, unrelieved, strict=True):
            loss = estimate.failure
            if may_relieve:
                loss = max(loss, other.failure + (1 - _TOLERATED_RELIEF) * estimate.false_acked)
            if fleet.repair:
                loss += _MENDED_WEIGHT * estimate.uplinks * estimate.uplink_loss * estimate.fp
            yield loss

    def _settled(self, sizing: Sizing, max_tx: int) -> tuple[LoadedNetwork, list[Estimate]]:
        """Empty uplinks raise ε_fp, which calls for more of them, so iterate until they settle."""
        network = self._network(sizing, max_tx, self._repairs)
        empty_hits = [0.0] * len(self._fleets)
        while True:
            demand = self._demand.with_empty_uplinks(empty_hits)
            estimates = demand.estimate(network)
            needed = [
                _empty_hits(fleet.confirmations, sizing, estimate)
                for fleet, estimate in zip(self._fleets, estimates, strict=True)
            ]
            if all(new <= old + 0.005 for new, old in zip(needed, empty_hits, strict=True)):
                break
            # No number may fall, or two fleets could take turns to rise for ever.
            empty_hits = list(map(max, needed, empty_hits))
        if any(self._repairs) and max(one.fp for one in estimates) > MOST_FP_UNDER_REPAIR:
            plain = self._network(sizing, max_tx, [False] * len(self._fleets))
            return LoadedNetwork(plain, demand, needed, beyond_repair=True), estimates
        return LoadedNetwork(network, demand, needed), estimates

    def _network(self, sizing: Sizing, max_tx: int, repairs: Sequence[bool]) -> Network:
        models = [
            FleetModel(fleet.links, sizing, fleet.own_max_tx or max_tx, repair=repair)
            for fleet, repair in zip(self._fleets, repairs, strict=True)
        ]
        return Network(sizing, models)


def _empty_hits(confirmations: Confirmations | None, sizing: Sizing, estimate: Estimate) -> float:
    if confirmations is None:
        return 0
    rates = _typical_fps(sizing, estimate.k)
    return fmean(confirmations.empty_hits(fp, estimate.uplink_loss) for fp in rates)


def _typical_fps(sizing: Sizing, decoded: float) -> Iterator[float]:
    """ε_fp in ten equally likely rounds, if K is Poisson.

    The mean ε_fp is no use for typical rounds, since the rare rounds with a large K dominate it.
    """
    mean = decoded / sizing.split.segments
    for score in _DECILES:
        k = min(max(round(mean + score * math.sqrt(mean)), 1), sizing.capacity)
        yield sizing.scheme.false_positive_rate(k, sizing.bits(k)) if k else 0
