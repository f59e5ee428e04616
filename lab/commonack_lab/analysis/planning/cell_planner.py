"""The planner for a LoRa cell: the round length, B and the frames' spreading factor."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from commonack import timing
from commonack.errors import InputError, RunError, check_range
from commonack.ids import id_bits
from commonack.lora.downlink import Downlink
from commonack.options.device import cell_of, downlink_channel
from commonack.options.station import StationConfig, uplink_channel
from commonack.sizing import Sizing
from commonack.wire.frame import MAX_ROUND_MS, max_ack_bits, round_ms_at_least
from commonack.wire.uplink import uplink_overhead
from commonack_device.traffic.sources import Periodic
from commonack_lab.analysis.planning.plan import FleetForecast, SchemePlan
from commonack_lab.analysis.prediction.cell import CellLoad, CellModel
from commonack_lab.analysis.prediction.links import NoPredictionError
from commonack_lab.analysis.prediction.network import Tally
from commonack_lab.experiments.experiment import Experiment

# Of the plans whose failure is within this factor of the least, the shortest round is chosen.
_CLOSE = 1.05
# Without a target, a plan is given a reason for its failures if they exceed this share.
_USELESS = 0.5
# The values of L that a search for a target tries. A duty cycle leaves no time for many more.
_MAX_TX = (1, 2, 3, 4, 5, 6, 8, 12, 16, 32)
# After a missed frame, a device's send window opens this late, as a share of the round. The longest
# uplink must still fit the window then.
_LATEST_OPENING = 0.35


class _Choice(NamedTuple):
    round_ms: int
    sizing: Sizing
    frames: Downlink


class CellPlanner:
    """Plans for an experiment with a radio. `choose_round` frees its round length.

    The constructor raises NoPredictionError if there is no formula for the case, and RunError if
    some device can't take part in any plan.
    """

    def __init__(self, experiment: Experiment, *, choose_round: bool) -> None:
        if len(experiment.fleets) > 1:
            raise NoPredictionError("--radio has a formula only for one fleet")
        device, traffic = experiment.shared, experiment.fleets[0].traffic
        cell = cell_of(device)
        assert cell is not None
        if not isinstance(traffic, Periodic):
            raise NoPredictionError("--radio has a formula only for the traffic of --period")
        self._id_bits = id_bits([traffic.first_device + traffic.devices - 1])
        size = uplink_overhead(self._id_bits) + traffic.payload_bytes
        self._sf = device.sf or cell.frame_sf
        if problem := cell.problem(cell.ring(device.distance_m), self._sf, size):
            raise RunError(f"there is no plan for this cell: {problem}")
        load = CellLoad(traffic.devices, traffic.seconds, size, device.send_window)
        channels = uplink_channel(experiment.station), downlink_channel(device)
        self._model = CellModel(cell, load, *channels)
        self._choose_round = choose_round
        left_out = {"repair": device.repair, "backoff": device.backoff}
        self._warnings = [f"the figures leave --{name} out" for name, on in left_out.items() if on]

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
            tallies = [
                self._model.predict(choice.sizing, self._sf, choice.round_ms / 1000, chosen_tx)
                for choice in choices
            ]
            least = min(tally.failure for tally in tallies)
            if target is None or least <= target:
                break
        enough = target if target is not None and least <= target else least * _CLOSE + 1e-6
        index = next(n for n, tally in enumerate(tallies) if tally.failure <= enough)
        return self._describe(choices[index], chosen_tx, tallies[index], target)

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
        window = self._model.load.send_window or timing.HEARD[1]
        for_uplinks = self._model.longest_uplink / (window - _LATEST_OPENING)
        needed = 1000 * max(frames.delay / (1 - window), for_uplinks)
        for_duty = frames.shortest_round_ms(barring=barring)
        if for_duty is None or needed > MAX_ROUND_MS:
            return None
        return max(for_duty, round_ms_at_least(needed))

    def _describe(
        self, choice: _Choice, max_tx: int, tally: Tally, target: float | None
    ) -> SchemePlan:
        missed = tally.failure > (_USELESS if target is None else target)
        return SchemePlan.of(
            choice.sizing,
            [FleetForecast(None, max_tx, tally)],
            max_tx=max_tx,
            round_ms=choice.round_ms,
            sf=self._sf,
            downlink_duty_cycle=round(1000 * choice.frames.airtime / choice.round_ms, 6),
            meets_target=None if target is None else not missed,
            reason=main_cause(tally) if missed else None,
            warnings=self._warnings,
        )


def main_cause(tally: Tally) -> str:
    """What makes most of a cell's messages fail, and what would help."""
    lost, k = 1 - tally.per_uplink(tally.decoded), tally.per_uplink(tally.k_sum)
    if tally.per_message(tally.uplinks) < 1:
        return "messages come faster than rounds, or than a device's duty cycle allows"
    if tally.per_uplink(tally.fn_sum) > lost or tally.false_acked > tally.gave_up:
        return f"the frames that the duty cycle allows are too short for a K of {k:.0f}"
    return (
        f"{lost:.0%} of the uplinks are lost, and few can be sent again within the period; "
        "more channels, a longer --period or a larger --send-window would help"
    )
