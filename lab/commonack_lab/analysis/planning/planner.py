"""The planner: the B and L that serve a load best, or that just meet a target.

`Demand` turns the traffic into loads, `Costs` predicts what a B and an L would cost under them, and
the search picks the cheapest. The chosen pair then gets a full prediction, and its warnings.
"""

import math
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
from commonack_lab.analysis.planning.costs import Costs
from commonack_lab.analysis.planning.demand import Demand, Thinning, message_counts
from commonack_lab.analysis.planning.plan import SchemePlan
from commonack_lab.analysis.planning.search import Search, candidate_lengths
from commonack_lab.analysis.prediction.links import (
    Links,
    NoPredictionError,
    warn_of_unlisted_devices,
)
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

    The constructor and `plan` raise NoPredictionError if the formulas don't cover the case.
    """

    def __init__(self, experiment: Experiment) -> None:
        station, device, traffic = experiment.station, experiment.device, experiment.traffic
        # A message under `--period` has only so many rounds before the next one comes.
        self._rounds_a_message = math.inf
        if isinstance(traffic, Periodic):
            self._rounds_a_message = 1000 * traffic.seconds / station.round_ms
            traffic = traffic.as_poisson(station.round_ms / 1000)
        uplink, downlink = uplink_channel(station), downlink_channel(device)
        messages = message_counts(traffic, uplink, downlink)
        self._links = Links(uplink, downlink, messages, experiment.decoded_gain_db)
        self._max_tx = device.max_tx
        self._remedies = advice.Remedies(station.barring, device.backoff)
        thinning = confirmations = None
        if uplink.contention and self._links.has_formula and any(self._remedies):
            thinning = Thinning.of(uplink.contention, barring=station.barring)
        if device.repair:
            confirmations = confirmations_of(device, traffic, station.round_ms)
        demand = Demand(traffic, station.round_ms, thinning)
        self._costs = Costs(self._links, demand, confirmations)
        senders = {sender for sender, _ in messages}
        self._unlisted = warn_of_unlisted_devices([uplink, downlink], senders)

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
        sizing = station.sizing(self._links.id_bits)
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

        if chosen_tx + 1 > self._rounds_a_message:
            raise NoPredictionError(f"--period leaves no time for {chosen_tx} transmissions")
        model = self._costs.model(replace(sizing, ack_bits=bits), chosen_tx)
        network = model.network
        tally, thinned_to = model.demand.predict(network)
        reason = None
        if target is not None and tally.failure > target:
            if not choose_bits:
                why_not_larger_b = "--ack-bits is fixed"
            elif bits == lengths[-1]:
                why_not_larger_b = f"B can't exceed {MAX_SEGMENTS} segments"
            elif self._links.fades:
                why_not_larger_b = "a longer frame is lost too often"
            else:
                why_not_larger_b = "a longer frame can't help"
            why_not_larger_l = "--max-tx is fixed" if max_tx else search.why_not_larger_l
            reason = advice.why_missed(
                network, tally, why_not_larger_b=why_not_larger_b, why_not_larger_l=why_not_larger_l
            )
        return SchemePlan.of(
            network.sizing,
            tally,
            model.empty_hits,
            max_tx=chosen_tx,
            round_ms=station.round_ms,
            meets_target=None if target is None else reason is None,
            reason=reason,
            warnings=[
                *advice.overload_warnings(model, tally, thinned_to, self._remedies),
                *advice.other_warnings(model, tally),
                *self._unlisted,
            ],
        )

    def _check_formula(self, sizing: Sizing, max_tx: int) -> None:
        """Raise NoPredictionError if the uplink has no formula, with any warning of overload."""
        try:
            self._links.check_formula()
        except NoPredictionError as error:
            if not self._remedies.barring:
                model = self._costs.model(sizing, max_tx)
                tally, _ = model.demand.predict(model.network)
                error.warnings = tuple(advice.overload_warnings(model, tally, None, self._remedies))
            raise
