"""The planner: the B and L that serve a load best, or that just meet a target.

`Demand` turns the traffic into loads, `Costs` predicts what a B and an L would cost under them, and
the search picks the cheapest. The chosen pair then gets a full prediction, and its warnings.
Of several fleets, it is always the worst that counts.
"""

import math
from collections.abc import Collection
from dataclasses import replace

from commonack.errors import check_range
from commonack.files.channel_option import open_channel
from commonack.options.device import downlink_channel
from commonack.options.station import StationConfig, uplink_channel
from commonack.sizing import Sizing
from commonack.wire.frame import MAX_SEGMENTS
from commonack_device.traffic.sources import Periodic, RandomTraffic
from commonack_lab.analysis.planning import advice
from commonack_lab.analysis.planning.confirmations import confirmations_of
from commonack_lab.analysis.planning.costs import Costs, LoadedNetwork, PlannedFleet
from commonack_lab.analysis.planning.demand import Demand, Thinning, message_counts
from commonack_lab.analysis.planning.plan import FleetForecast, SchemePlan, worst_fleet
from commonack_lab.analysis.planning.search import Search, candidate_lengths
from commonack_lab.analysis.prediction.links import (
    Links,
    NoPredictionError,
    warn_of_unlisted_devices,
)
from commonack_lab.analysis.prediction.loads import Load
from commonack_lab.experiments.experiment import Experiment

# `senders_for` takes any higher loss as this one, so that the load stays finite.
_WORST_UPLINK_LOSS = 0.95


def senders_for(mean_k: float, station: StationConfig, traffic: RandomTraffic) -> float:
    """The uplinks a round needed for `mean_k` to be decoded. Under contention, just `mean_k`."""
    uplink = uplink_channel(station)
    if uplink.contention:
        return mean_k
    perfect = open_channel("downlink", "none", station.airtime)
    links = Links(uplink, perfect, message_counts(traffic, uplink))
    return round(mean_k / (1 - min(links.mean_uplink_loss, _WORST_UPLINK_LOSS)), 4)


class Planner:
    """Chooses B and L for an experiment's traffic and channels.

    The fleets that `keeping_max_tx` names keep their own L, and the others take the plan's. The
    constructor and `plan` raise NoPredictionError if the formulas don't cover the case.
    """

    def __init__(self, experiment: Experiment, keeping_max_tx: Collection[str | None] = ()) -> None:
        station = experiment.station
        uplink = uplink_channel(station)
        self._fleets: list[PlannedFleet] = []
        # A message under `--period` has only so many rounds before the next one comes.
        self._rounds_a_message: dict[str | None, float] = {}
        self._unlisted: list[str] = []
        traffics = []
        for fleet in experiment.fleets:
            device, traffic = fleet.config, fleet.traffic
            if isinstance(traffic, Periodic):
                self._rounds_a_message[fleet.name] = 1000 * traffic.seconds / station.round_ms
                traffic = traffic.as_poisson(station.round_ms / 1000)
            traffics.append(traffic)
            own_uplink, downlink = experiment.own_uplink(fleet), downlink_channel(device)
            channels = own_uplink or uplink, downlink
            messages = message_counts(traffic, *channels)
            links = Links(uplink, downlink, messages, experiment.decoded_gain_db, own_uplink)
            own_max_tx = device.max_tx if fleet.name in keeping_max_tx else None
            confirmations = None
            if device.repair:
                confirmations = confirmations_of(device, traffic, station.round_ms)
            self._fleets.append(PlannedFleet(fleet.name, links, own_max_tx, confirmations))
            unlisted = warn_of_unlisted_devices(channels, {sender for sender, _ in messages})
            self._unlisted += [advice.of_fleet(fleet.name, warning) for warning in unlisted]
        self._max_tx = experiment.shared.max_tx
        backoff = any(fleet.config.backoff for fleet in experiment.fleets)
        self._remedies = advice.Remedies(station.barring, backoff)
        thinning = None
        if uplink.contention and self._fleets[0].links.has_formula and any(self._remedies):
            thinning = Thinning.of(uplink.contention, barring=station.barring)
        self._costs = Costs(self._fleets, Demand(traffics, station.round_ms, thinning))

    def plan(
        self,
        station: StationConfig,
        *,
        choose_bits: bool,
        max_tx: int | None,
        target: float | None = None,
    ) -> SchemePlan:
        """Choose B and L for the station's scheme.

        Without a `target`, choose the B with the least cost at `max_tx`. With one, choose the
        smallest L that can meet it, unless `max_tx` is given, and then the smallest B; if nothing
        meets it, choose what comes closest. Without `choose_bits`, B stays the station's.
        """
        sizing = station.sizing(max(fleet.links.id_bits for fleet in self._fleets))
        self._check_formula(sizing, max_tx or self._max_tx)
        lengths = candidate_lengths(sizing) if choose_bits else [sizing.ack_bits]
        search = Search(self._costs, sizing, lengths)
        if target is None:
            assert max_tx is not None
            chosen_tx, bits = max_tx, search.best(max_tx)
        else:
            check_range("target_failure", target, 1e-15, 1)
            chosen_tx = max_tx or search.fewest_transmissions(target)
            bits = search.shortest(chosen_tx, target)

        self._check_periods(chosen_tx)
        model = self._costs.model(replace(sizing, ack_bits=bits), chosen_tx)
        network = model.network
        fleets, thinned_to = self._forecast(model)
        worst, reason = worst_fleet(fleets), None
        if target is not None and worst.tally.failure > target:
            if not choose_bits:
                why_not_larger_b = "--ack-bits is fixed"
            elif bits == lengths[-1]:
                why_not_larger_b = f"B can't exceed {MAX_SEGMENTS} segments"
            elif self._costs.fades:
                why_not_larger_b = "a longer frame is lost too often"
            else:
                why_not_larger_b = "a longer frame can't help"
            why_not_larger_l = "--max-tx is fixed" if max_tx else search.why_not_larger_l
            if self._fleets[fleets.index(worst)].own_max_tx:
                why_not_larger_l = "its own max_tx is fixed"
            cause = advice.why_missed(
                network,
                worst.tally,
                why_not_larger_b=why_not_larger_b,
                why_not_larger_l=why_not_larger_l,
            )
            reason = advice.of_fleet(worst.name, cause)
        return SchemePlan.of(
            network.sizing,
            fleets,
            max_tx=chosen_tx,
            round_ms=station.round_ms,
            meets_target=None if target is None else reason is None,
            reason=reason,
            warnings=[
                *advice.overload_warnings(model, fleets, thinned_to, self._remedies),
                *advice.other_warnings(model, fleets),
                *self._unlisted,
            ],
        )

    def _forecast(self, model: LoadedNetwork) -> tuple[list[FleetForecast], Load | None]:
        """Each fleet's full prediction, and any load that stood in for an overload."""
        tallies, thinned_to = model.demand.predict(model.network)
        names = [fleet.name for fleet in self._fleets]
        max_txs = [fleet.max_tx for fleet in model.network.fleets]
        return list(map(FleetForecast, names, max_txs, tallies, model.empty_hits)), thinned_to

    def _check_periods(self, shared_max_tx: int) -> None:
        for fleet in self._fleets:
            max_tx = fleet.own_max_tx or shared_max_tx
            if max_tx + 1 > self._rounds_a_message.get(fleet.name, math.inf):
                problem = f"--period leaves no time for {max_tx} transmissions"
                raise NoPredictionError(advice.of_fleet(fleet.name, problem))

    def _check_formula(self, sizing: Sizing, max_tx: int) -> None:
        """Raise NoPredictionError if the uplink has no formula, with any warning of overload."""
        try:
            self._fleets[0].links.check_formula()
        except NoPredictionError as error:
            if not self._remedies.barring:
                model = self._costs.model(sizing, max_tx)
                fleets, _ = self._forecast(model)
                error.warnings = tuple(
                    advice.overload_warnings(model, fleets, None, self._remedies)
                )
            raise
