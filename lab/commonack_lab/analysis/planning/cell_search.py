"""The search for a LoRa cell's best settings, which predicts each candidate.

A `CellProblem` has the values to choose from, and a `CellChoice` is one candidate. A `CellSearch`
finds the best for one station and one L, by the fleet that fares worst.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple, NoReturn

from commonack import timing
from commonack.errors import InputError, RunError
from commonack.ids import id_bits
from commonack.lora.cell import Cell
from commonack.lora.downlink import Downlink
from commonack.lora.packets import SPREADING_FACTORS
from commonack.lora.regions import Region
from commonack.options.device import cell_of, downlink_channel
from commonack.options.station import StationConfig, uplink_channel
from commonack.sizing import Sizing
from commonack.wire.downlink import downlink_size
from commonack.wire.frame import MAX_ROUND_MS, max_ack_bits, round_ms_at_least
from commonack.wire.uplink import uplink_overhead
from commonack_device.fleets import ExperimentFleet
from commonack_device.traffic.sources import Periodic, devices_of
from commonack_lab.analysis.planning.advice import of_fleet
from commonack_lab.analysis.planning.cell_capacity import most_devices
from commonack_lab.analysis.planning.plan import FleetForecast, worst_fleet
from commonack_lab.analysis.prediction.cell import CellFleet, CellModel, CellRun
from commonack_lab.analysis.prediction.links import NoPredictionError
from commonack_lab.analysis.prediction.network import Tally
from commonack_lab.experiments.experiment import Experiment

# Of the plans whose failure is within this factor of the least, the shortest round is chosen.
_CLOSE = 1.05
# Beyond this share of the messages, each false ACK counts as so many more failures.
_TOLERABLE_FALSE_ACKS, _FALSE_ACK_PENALTY = 0.01, 10
# The margins that are tried, in standard deviations of the fading.
_MARGINS = (0, 1 / 6, 1 / 3, 2 / 3, 1, 4 / 3, 2, 3)
# A margin costs energy, so it is not raised to save a smaller share of the messages than this.
_NEGLIGIBLE = 1e-4
# Frames are tried at each spreading factor up to one that leaves room for a fade of so many
# standard deviations. A higher one would only be slower.
_AMPLE_DEVIATIONS = 3
# How many lengths of frame stand for each spreading factor, until the best one has been found.
_FEW_LENGTHS = 4
# Downlink messages get this many times their mean airtime, for repeats and for busy hours.
_DOWNLINK_ROOM = 2
# After a missed frame, a device's send window opens this late, as a share of the round. The longest
# uplink must still fit the window then.
_LATEST_OPENING = 0.35


class Freedom(NamedTuple):
    """What a plan for a cell may choose besides B and L."""

    round: bool = False
    sf: bool = False
    margin: bool = False
    devices: bool = False


class CellChoice(NamedTuple):
    """One candidate for a plan. Its `model` has the margin, and its `frames` the factor."""

    model: CellModel
    sizing: Sizing
    frames: Downlink
    round_ms: int


class CellProblem:
    """An experiment with a radio, and the values that a plan for it may choose from.

    `keeping_max_tx` is as for `Planner`. The constructor raises NoPredictionError if there is no
    formula for the case, and RunError if some device can't take part in any plan.

    Attributes:
        devices: those of all fleets. Any other number keeps the fleets in proportion.
        models: the cell with each margin that may be chosen, the lowest first.
        factors: the spreading factors that the frames may have, the lowest first.
    """

    def __init__(
        self, experiment: Experiment, keeping_max_tx: Collection[str | None], free: Freedom
    ) -> None:
        cell, fleets = cell_of(experiment.shared), experiment.fleets
        assert cell is not None
        self.experiment, self.free = experiment, free
        in_cell = [_cell_fleet(experiment, cell, fleet) for fleet in fleets]
        self.devices = sum(fleet.devices for fleet in in_cell)
        if free.sf and not experiment.shared.sf:
            edge = cell.place_at(max(fleet.ring.farthest for fleet in in_cell))
            lowest, highest = cell.sf_to_reach(edge, 0), cell.sf_to_reach(edge, _AMPLE_DEVIATIONS)
            self.factors = [sf for sf in SPREADING_FACTORS if lowest <= sf <= highest]
        else:
            self.factors = [experiment.shared.sf or cell.frame_sf]

        def problem_in(one: Cell) -> str | None:
            for fleet, placed in zip(fleets, in_cell, strict=True):
                if problem := one.problem(placed.ring, self.factors[0], placed.uplink_bytes):
                    return of_fleet(fleet.name, problem)
            return None

        # Without fading a margin has no use, and `uplink_sf` leaves it nothing to decide.
        cells = [cell]
        if free.margin and cell.fading_db and not cell.uplink_sf:
            cells = [replace(cell, margin_db=round(one * cell.fading_db, 1)) for one in _MARGINS]
        if problem := problem_in(cells[0]):
            raise RunError(f"there is no plan for this cell: {problem}")
        self.models = [CellModel(one, in_cell) for one in cells if not problem_in(one)]
        # Each fleet's own L, or None if it takes the plan's.
        self.own_max_tx = {
            fleet.name: fleet.config.max_tx if fleet.name in keeping_max_tx else None
            for fleet in fleets
        }


class CellSearch:
    """The candidates for one station and one L, and their predictions."""

    def __init__(
        self, problem: CellProblem, station: StationConfig, max_tx: int, *, choose_bits: bool
    ) -> None:
        self.station, self.max_tx = station, max_tx
        self._problem, self._choose_bits = problem, choose_bits
        self._max_txs = [own or max_tx for own in problem.own_max_tx.values()]
        self._highest_id = max(devices_of(fleet.traffic)[-1] for fleet in problem.experiment.fleets)
        self._forecasts: dict[tuple[object, ...], list[FleetForecast]] = {}
        self._sizings = cache(self._sizings_at)

    def best(self, devices: int, target: float | None = None) -> CellChoice:
        """The choice with the least cost, or the shortest that meets the target.

        The frames and the margin hardly affect each other's best value, so it takes them in turn.
        Raises InputError if a gateway can send no frames.
        """
        problem = self._problem
        by_factor = [self._choices(problem.models[0], sf, devices) for sf in problem.factors]
        few = [
            one for choices in by_factor for one in choices[:: -(len(choices) // _FEW_LENGTHS or 1)]
        ]
        if not few:
            self._explain_no_frames()
        frames = min(few, key=lambda choice: self._cost(choice, devices))
        sf = frames.frames.sf
        margins = [self._choice(model, frames.sizing, sf, devices) for model in problem.models]
        model = self._first_good(list(filter(None, margins)), devices, target, _NEGLIGIBLE).model
        return self._first_good(self._choices(model, sf, devices), devices, target, 1e-6)

    def fullest(self, target: float) -> tuple[CellChoice, int]:
        """The choice that holds the most devices at this failure, and that number, or else 1."""
        fullest: CellChoice | None = None

        def some_choice_holds(devices: int) -> bool:
            nonlocal fullest
            if fullest and self._holds(fullest, target, devices):
                return True
            try:
                choice = self.best(devices)
            except InputError:
                # The downlink messages of so many devices may leave the frames no airtime.
                return False
            if holds := self._holds(choice, target, devices):
                fullest = choice
            return holds

        devices = most_devices(some_choice_holds, self._problem.devices)
        return fullest or self.best(1), max(devices, 1)

    def capacity(self, choice: CellChoice, target: float) -> int:
        return most_devices(partial(self._holds, choice, target), self._problem.devices)

    def run(self, choice: CellChoice, devices: int) -> CellRun:
        period, scale = choice.round_ms / 1000, devices / self._problem.devices
        sf = choice.frames.sf
        return CellRun(choice.model, choice.sizing, sf, period, self._max_txs, scale=scale)

    def mean_failure(self, choice: CellChoice, devices: int) -> float:
        return Tally.of_all(fleet.tally for fleet in self.forecast(choice, devices)).failure

    def forecast(self, choice: CellChoice, devices: int) -> list[FleetForecast]:
        key = choice.model, choice.frames.sf, choice.sizing.ack_bits, choice.round_ms, devices
        if key not in self._forecasts:
            run, names = self.run(choice, devices), self._problem.own_max_tx
            tallies = run.tallies(run.fates())
            self._forecasts[key] = list(map(FleetForecast, names, self._max_txs, tallies))
        return self._forecasts[key]

    def _holds(self, choice: CellChoice, target: float, devices: int) -> bool:
        """Whether every fleet meets the target, even after a burst, and downlink messages fit."""
        spare = choice.frames.spare_airtime(choice.round_ms, barring=self.station.barring)
        if self._spare_airtime(choice.frames.sf, devices) > spare:
            return False
        run = self.run(choice, devices)
        return all(tally.failure <= target for tally in run.tallies(run.fates(congested=True)))

    def _cost(self, choice: CellChoice, devices: int) -> float:
        """The worst fleet's failure, and a penalty for many false ACKs.

        Those stop retransmissions, so in a crowded cell the least failure could otherwise come from
        a frame that acknowledges almost anybody.
        """
        tally = worst_fleet(self.forecast(choice, devices)).tally
        excess = max(tally.per_message(tally.false_acked) - _TOLERABLE_FALSE_ACKS, 0)
        return tally.failure + _FALSE_ACK_PENALTY * excess

    def _first_good(
        self, choices: Sequence[CellChoice], devices: int, target: float | None, slack: float
    ) -> CellChoice:
        """The first that meets the target, or else that is close to the best."""
        for choice in choices:
            if target is not None and self._cost(choice, devices) <= target:
                return choice
        costs = [self._cost(choice, devices) for choice in choices]
        enough = min(costs) * _CLOSE + slack
        return next(one for one, cost in zip(choices, costs, strict=True) if cost <= enough)

    def _choices(self, model: CellModel, sf: int, devices: int) -> list[CellChoice]:
        """The frames that a gateway can send at this spreading factor, shortest first."""
        choices = (self._choice(model, sizing, sf, devices) for sizing in self._sizings(sf))
        return list(filter(None, choices))

    def _sizings_at(self, sf: int) -> list[Sizing]:
        station = self.station
        sizing = station.sizing(id_bits([self._highest_id]))
        if not self._choose_bits:
            return [sizing]
        longest = min(station.mtu, self._region.longest_datagram(sf))
        lengths = range(8, max_ack_bits(station.tag_bytes, longest, segments=1) + 1, 8)
        sizings = (replace(sizing, ack_bits=bits) for bits in lengths)
        # Airtime grows in steps, so only the longest frame of each step is worth trying.
        return list(
            {self._frames(one, sf).airtime: one for one in sizings if one.capacity}.values()
        )

    def _choice(self, model: CellModel, sizing: Sizing, sf: int, devices: int) -> CellChoice | None:
        """These frames in the shortest round that suits them, or None if a gateway can't send them.

        The round must suit the gateway's duty cycle, and hold the frames and the send window.
        """
        frames, round_ms = self._frames(sizing, sf), self.station.round_ms
        if not self._problem.free.round:
            return None if frames.problem(round_ms) else CellChoice(model, sizing, frames, round_ms)
        kinds = model.air.kinds
        for_uplinks = max(kind.airtime / (kind.window - _LATEST_OPENING) for kind in kinds)
        for_frames = frames.delay / (1 - max(kind.window for kind in kinds))
        needed = 1000 * max(for_frames, for_uplinks)
        spare = self._spare_airtime(sf, devices)
        for_duty = frames.shortest_round_ms(barring=self.station.barring, spare=spare)
        if for_duty is None or needed > MAX_ROUND_MS or not frames.fits_a_packet:
            return None
        return CellChoice(model, sizing, frames, max(for_duty, round_ms_at_least(needed)))

    def _spare_airtime(self, sf: int, devices: int) -> float:
        """The seconds of each hour that the downlink messages of so many devices need."""
        problem, experiment = self._problem, self._problem.experiment
        a_second = sum(fleet.devices / fleet.period for fleet in problem.models[0].fleets)
        messages = (
            experiment.downlink_rate * a_second * timing.DUTY_HOUR * devices / problem.devices
        )
        size = downlink_size(self._highest_id, experiment.downlink_bytes)
        return _DOWNLINK_ROOM * messages * self._region.downlink_airtime(sf, size)

    @property
    def _region(self) -> Region:
        return self._problem.models[0].cell.region

    def _frames(self, sizing: Sizing, sf: int) -> Downlink:
        return Downlink(self._region, sf, sizing.frame_bytes(), sizing.split.segments)

    def _explain_no_frames(self) -> NoReturn:
        sf = self._problem.factors[0]
        if not (sizings := self._sizings(sf)):
            raise InputError(f"no frame of {self.station.scheme} fits a packet at SF{sf}")
        frames = self._frames(sizings[0], sf)
        if not (self._problem.free.round and frames.fits_a_packet):
            frames.check(self.station.round_ms)
        if self._problem.experiment.downlink_rate:
            raise InputError(
                f"so many messages at SF{sf} would leave the frames no airtime",
                option="downlink_rate",
            )
        raise InputError(f"no round is long enough for these frames at SF{sf}; lower --ack-bits")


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
