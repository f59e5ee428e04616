"""The planner for a LoRa cell: the round length, B and the frames' spreading factor."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

from commonack.errors import InputError, RunError, check_range
from commonack.ids import id_bits
from commonack.lora.cell import Cell
from commonack.lora.downlink import Downlink
from commonack.options.device import cell_of, downlink_channel
from commonack.options.station import StationConfig, uplink_channel
from commonack.sizing import Sizing
from commonack.wire.frame import MAX_ROUND_MS, max_ack_bits, round_ms_at_least
from commonack.wire.uplink import uplink_overhead
from commonack_device.fleets import ExperimentFleet
from commonack_device.traffic.sources import Periodic, devices_of
from commonack_lab.analysis.planning.advice import of_fleet, rough
from commonack_lab.analysis.planning.plan import FleetForecast, SchemePlan, worst_fleet
from commonack_lab.analysis.prediction.cell import CellFleet, CellModel, CellRun
from commonack_lab.analysis.prediction.cell_limits import check_air
from commonack_lab.analysis.prediction.links import NoPredictionError
from commonack_lab.analysis.prediction.network import Tally
from commonack_lab.experiments.experiment import Experiment

# Of the plans whose failure is within this factor of the least, the shortest round is chosen.
_CLOSE = 1.05
# Without a target, a plan is given a reason for its failures if they exceed this share.
_USELESS = 0.5
# The values of L that a search for a target tries. A duty cycle leaves no time for many more.
_MAX_TX = (1, 2, 3, 4, 5, 6, 8, 12, 16, 32)
# With fewer uplinks for each message than this, it is time that the messages lack.
_MOST_SENT = 0.999
# After a missed frame, a device's send window opens this late, as a share of the round. The longest
# uplink must still fit the window then.
_LATEST_OPENING = 0.35


class _Choice(NamedTuple):
    round_ms: int
    sizing: Sizing
    frames: Downlink


class CellPlanner:
    """Plans for an experiment with a radio, by the fleet that fares worst.

    `keeping_max_tx` is as for `Planner`. `choose_round` frees the round length, and `choose_sf`
    the frames' spreading factor. The constructor raises NoPredictionError if there is no formula
    for the case, and RunError if some device can't take part in any plan.
    """

    def __init__(
        self,
        experiment: Experiment,
        keeping_max_tx: Collection[str | None] = (),
        *,
        choose_round: bool = False,
        choose_sf: bool = False,
    ) -> None:
        cell, fleets = cell_of(experiment.shared), experiment.fleets
        assert cell is not None
        in_cell = [_cell_fleet(experiment, cell, fleet) for fleet in fleets]
        farthest = max(fleet.ring.farthest for fleet in in_cell) if choose_sf else cell.radius_m
        self._sf = experiment.shared.sf or cell.sf_to_reach(farthest)
        for fleet, placed in zip(fleets, in_cell, strict=True):
            if problem := cell.problem(placed.ring, self._sf, placed.uplink_bytes):
                raise RunError(f"there is no plan for this cell: {of_fleet(fleet.name, problem)}")
        self._model = CellModel(cell, in_cell)
        self._id_bits = id_bits(devices_of(fleet.traffic)[-1] for fleet in fleets)
        self._choose_round = choose_round
        # Each fleet's own L, or None if it takes the plan's.
        self._own_max_tx = {
            fleet.name: fleet.config.max_tx if fleet.name in keeping_max_tx else None
            for fleet in fleets
        }
        self._warnings = [
            of_fleet(fleet.name, f"the figures leave --{name} out")
            for fleet in fleets
            for name, on in (("repair", fleet.config.repair), ("backoff", fleet.config.backoff))
            if on
        ]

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
        choices = list(self._choices(station, choose_bits))
        for chosen_tx in [max_tx] if max_tx else _MAX_TX:
            forecasts = [
                self._forecast(self._run(choice, chosen_tx), chosen_tx) for choice in choices
            ]
            failures = [worst_fleet(fleets).tally.failure for fleets in forecasts]
            least = min(failures)
            # A larger L is of no use to the fleets that have their own.
            best = forecasts[failures.index(least)]
            sharing = (fleet for fleet in best if self._own_max_tx[fleet.name] is None)
            if target is None or all(fleet.tally.failure <= target for fleet in sharing):
                break
        enough = target if target is not None and least <= target else least * _CLOSE + 1e-6
        index = next(n for n, failure in enumerate(failures) if failure <= enough)
        return self._describe(choices[index], chosen_tx, forecasts[index], target)

    def _max_txs(self, shared: int) -> list[int]:
        return [own or shared for own in self._own_max_tx.values()]

    def _run(self, choice: _Choice, max_tx: int) -> CellRun:
        period = choice.round_ms / 1000
        return CellRun(self._model, choice.sizing, self._sf, period, self._max_txs(max_tx))

    def _forecast(self, run: CellRun, max_tx: int) -> list[FleetForecast]:
        tallies = run.tallies(run.fates())
        return list(map(FleetForecast, self._own_max_tx, self._max_txs(max_tx), tallies))

    def _choices(self, station: StationConfig, choose_bits: bool) -> Iterator[_Choice]:
        """The frames that a gateway can send, shortest first. Raises InputError if none."""
        region, sizing = self._model.cell.region, station.sizing(self._id_bits)
        longest = min(station.mtu, region.longest_datagram(self._sf))
        lengths = range(8, max_ack_bits(station.tag_bytes, longest, segments=1) + 1, 8)
        sizings = [replace(sizing, ack_bits=bits) for bits in lengths] if choose_bits else [sizing]
        # Airtime grows in steps, so only the longest frame of each step is worth trying.
        by_airtime = {self._frames(one).airtime: one for one in sizings if one.capacity}
        found = False
        for one in by_airtime.values():
            frames = self._frames(one)
            round_ms = self._shortest_round_ms(frames, barring=station.barring)
            if not self._choose_round:
                round_ms = None if frames.problem(station.round_ms) else station.round_ms
            if round_ms and frames.fits_a_packet:
                found = True
                yield _Choice(round_ms, one, frames)
        if not found:
            self._frames(sizings[0]).check(station.round_ms)
            raise InputError(f"no frame of {station.scheme} fits a packet at SF{self._sf}")

    def _frames(self, sizing: Sizing) -> Downlink:
        region = self._model.cell.region
        return Downlink(region, self._sf, sizing.frame_bytes(), sizing.split.segments)

    def _shortest_round_ms(self, frames: Downlink, *, barring: bool) -> int | None:
        """The round must suit the gateway's duty cycle, and hold the frames and the window."""
        kinds = self._model.air.kinds
        for_uplinks = max(kind.airtime / (kind.window - _LATEST_OPENING) for kind in kinds)
        for_frames = frames.delay / (1 - max(kind.window for kind in kinds))
        needed = 1000 * max(for_frames, for_uplinks)
        for_duty = frames.shortest_round_ms(barring=barring)
        if for_duty is None or needed > MAX_ROUND_MS:
            return None
        return max(for_duty, round_ms_at_least(needed))

    def _describe(
        self, choice: _Choice, max_tx: int, fleets: list[FleetForecast], target: float | None
    ) -> SchemePlan:
        worst, warnings = worst_fleet(fleets), list(self._warnings)
        missed = worst.tally.failure > (_USELESS if target is None else target)
        run = self._run(choice, max_tx)
        try:
            check_air(run, run.fates())
        except NoPredictionError as error:
            warnings.append(rough(error))
        return SchemePlan.of(
            choice.sizing,
            fleets,
            max_tx=max_tx,
            round_ms=choice.round_ms,
            sf=self._sf,
            downlink_duty_cycle=round(1000 * choice.frames.airtime / choice.round_ms, 6),
            meets_target=None if target is None else not missed,
            reason=of_fleet(worst.name, main_cause(worst.tally)) if missed else None,
            warnings=warnings,
        )


def _cell_fleet(experiment: Experiment, cell: Cell, fleet: ExperimentFleet) -> CellFleet:
    device, traffic, uplink = fleet.config, fleet.traffic, uplink_channel(experiment.station)
    if not isinstance(traffic, Periodic):
        problem = "--radio has a formula only for the traffic of --period"
        raise NoPredictionError(of_fleet(fleet.name, problem))
    return CellFleet(
        devices=traffic.devices,
        period=traffic.seconds,
        uplink_bytes=uplink_overhead(id_bits(devices_of(traffic)[-1:])) + traffic.payload_bytes,
        send_window=device.send_window,
        sleep=device.sleep,
        ring=cell.ring(device.distance_m),
        uplink=uplink if uplink.contention else experiment.own_uplink(fleet) or uplink,
        downlink=downlink_channel(device),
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
