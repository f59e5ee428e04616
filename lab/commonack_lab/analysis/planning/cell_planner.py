"""The planner for a LoRa cell (docs/lora-planning.md).

It runs the search of cell_search.py for each L that it may choose, and describes the result.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from commonack.errors import check_range
from commonack.options.station import StationConfig
from commonack_lab.analysis.planning.advice import of_fleet, rough
from commonack_lab.analysis.planning.cell_capacity import cliff_warning
from commonack_lab.analysis.planning.cell_search import CellChoice, CellProblem, CellSearch
from commonack_lab.analysis.planning.cell_setup import setup_for
from commonack_lab.analysis.planning.plan import SchemePlan, worst_fleet
from commonack_lab.analysis.prediction.cell_limits import check_air
from commonack_lab.analysis.prediction.links import NoPredictionError
from commonack_lab.analysis.prediction.network import Tally
from commonack_lab.analysis.prediction.overload import CELL_REMEDY

# The failure at which a cell's capacity is counted, unless there is a target.
_USUAL_FAILURE = 0.01
# Without a target, a plan is given a reason for its failures if they exceed this share.
_USELESS = 0.5
# The values of L that a search for a target tries. A duty cycle leaves no time for many more.
_MAX_TX = (1, 2, 3, 4, 5, 6, 8, 12, 16, 32)
# With fewer uplinks for each message than this, it is time that the messages lack.
_MOST_SENT = 0.999


class CellPlanner:
    """Plans for an experiment with a radio, by the fleet that fares worst."""

    def __init__(self, problem: CellProblem) -> None:
        self._problem = problem

    def plan(
        self,
        station: StationConfig,
        *,
        choose_bits: bool,
        max_tx: int | None,
        target: float | None = None,
    ) -> SchemePlan:
        """As `Planner.plan`, but of equally good plans it takes the one with the shortest round."""
        if target is not None:
            check_range("target_failure", target, 1e-15, 1)
        for chosen_tx in [max_tx] if max_tx else _MAX_TX:
            search = CellSearch(self._problem, station, chosen_tx, choose_bits=choose_bits)
            if self._problem.free.devices:
                target = target or _USUAL_FAILURE
                return self._describe(search, *search.fullest(target), target)
            choice = search.best(self._problem.devices, target)
            # A larger L is of no use to the fleets that have their own.
            fleets = search.forecast(choice, self._problem.devices)
            sharing = (fleet for fleet in fleets if self._problem.own_max_tx[fleet.name] is None)
            if target is None or all(fleet.tally.failure <= target for fleet in sharing):
                break
        return self._describe(search, choice, self._problem.devices, target)

    def _describe(
        self, search: CellSearch, choice: CellChoice, devices: int, target: float | None
    ) -> SchemePlan:
        fleets, cell = search.forecast(choice, devices), choice.model.cell
        worst, run = worst_fleet(fleets), search.run(choice, devices)
        missed = worst.tally.failure > (_USELESS if target is None else target)
        warnings = list(self._left_out())
        try:
            check_air(run, run.fates())
        except NoPredictionError as error:
            warnings.append(rough(error))
        if warning := cliff_warning(partial(search.mean_failure, choice), devices):
            warnings.append(warning)
        allowed = target or _USUAL_FAILURE
        plan = SchemePlan.of(
            choice.sizing,
            fleets,
            max_tx=search.max_tx,
            round_ms=choice.round_ms,
            sf=choice.frames.sf,
            margin_db=None if cell.uplink_sf else cell.margin_db,
            devices=devices,
            capacity=devices
            if self._problem.free.devices and not missed
            else search.capacity(choice, allowed),
            capacity_failure=allowed,
            downlink_duty_cycle=round(1000 * choice.frames.airtime / choice.round_ms, 6),
            meets_target=None if target is None else not missed,
            reason=of_fleet(worst.name, main_cause(worst.tally)) if missed else None,
            warnings=warnings,
        )
        for fleet, placed in zip(fleets, choice.model.fleets, strict=True):
            if fleet.name:
                plan.fleets[fleet.name].devices = placed.devices * devices // self._problem.devices
        station = replace(search.station, ack_bits=plan.ack_bits, round_ms=plan.round_ms)
        configs = {
            fleet.name: replace(own.config, max_tx=fleet.max_tx)
            for fleet, own in zip(fleets, self._problem.experiment.fleets, strict=True)
        }
        plan.setup = setup_for(station, cell, choice.frames, configs)
        if cell.gateway_dbm > cell.region.most_dbm:
            plan.warnings.append(
                f"a real gateway may send with at most {cell.region.most_dbm} dBm in "
                f"{cell.region.name}, and the figures are for {cell.gateway_dbm:g}"
            )
        return plan

    def _left_out(self) -> Iterator[str]:
        if self._problem.experiment.station.barring and self._problem.free.sf:
            yield CELL_REMEDY
        for fleet in self._problem.experiment.fleets:
            for name in ("repair", "backoff", "poll"):
                if getattr(fleet.config, name):
                    yield of_fleet(fleet.name, f"the figures leave --{name} out")
        if self._problem.experiment.downlink_rate and self._problem.free.round:
            yield (
                "the round leaves airtime for the downlink messages, but the figures leave out the "
                "uplinks that they cost; simulate them"
            )


def main_cause(tally: Tally) -> str:
    """What makes most of a cell's messages fail, and what would help."""
    lost, k = 1 - tally.per_uplink(tally.decoded), tally.per_uplink(tally.k_sum)
    if tally.per_message(tally.uplinks) < _MOST_SENT:
        return "messages come faster than rounds, or than a device's duty cycle allows"
    if tally.per_uplink(tally.fn_sum) > lost or tally.false_acked > tally.gave_up:
        return f"the frames that the duty cycle allows are too short for a K of {k:.0f}"
    return (
        f"{lost:.0%} of the uplinks are lost, and few can be sent again within the period; "
        "more channels, a longer --period or a larger --send-window would help"
    )
