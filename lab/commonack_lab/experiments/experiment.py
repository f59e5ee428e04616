"""An experiment and its checks, which `run`, `simulate`, `plan` and `sweep` share."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

from commonack.channels import Channel
from commonack.channels.rayleigh import MAX_SNR_DB
from commonack.errors import InputError, check_integer, check_range
from commonack.files.channel_option import has_contention, has_memory, open_channel
from commonack.ids import id_bits
from commonack.lora.downlink import Downlink
from commonack.lora.regions import DEFAULT_REGION
from commonack.options.definitions import DEFAULT_DOWNLINK_BYTES
from commonack.options.device import DeviceConfig, cell_of, downlink_channel
from commonack.options.station import StationConfig
from commonack.schemes import is_keyed
from commonack.wire.downlink import downlink_size
from commonack.wire.uplink import MAX_PAYLOAD, uplink_overhead
from commonack_device.fleets import ExperimentFleet
from commonack_device.traffic.sources import Replay, TopUp, devices_of
from commonack_lab.analysis.prediction.overload import CELL_REMEDY

# A callback, polled during an experiment, that returns True to end it early.
ShouldStop = Callable[[], bool]
# How a long job shows its progress. It takes the job's name, the number of things expected if that
# is known, and their unit. Its context gives a function to call with the number done so far.
Progress = Callable[[str, float | None, str], AbstractContextManager[Callable[[int], None]]]


def no_progress(
    name: str, expected: float | None, unit: str
) -> AbstractContextManager[Callable[[int], None]]:
    return nullcontext(lambda done: None)


@dataclass(frozen=True)
class Experiment:
    """One station, and one fleet or several. Delivered messages are appended to `output`.

    `decoded_gain_db` raises the SNR of the devices that the station has just decoded. Only the
    simulator can apply it, since a live agent doesn't know who they are. It alone also gives a
    share of the messages, `downlink_rate`, an answer of `downlink_bytes`, and with `lorawan` plays
    the same messages as LoRaWAN would.
    """

    station: StationConfig
    fleets: Sequence[ExperimentFleet]
    output: str | None = None
    decoded_gain_db: float = 0
    downlink_rate: float = 0
    downlink_bytes: int = DEFAULT_DOWNLINK_BYTES
    lorawan: bool = False

    @property
    def shared(self) -> DeviceConfig:
        """The devices' settings, for those that can't differ between fleets."""
        return self.fleets[0].config

    @property
    def devices_receive(self) -> bool:
        """Whether the devices listen for downlink messages, even if only to poll in vain."""
        return bool(self.downlink_rate) or any(fleet.config.poll for fleet in self.fleets)

    @property
    def expected_messages(self) -> float | None:
        counts = [fleet.traffic.expected_messages for fleet in self.fleets]
        return None if None in counts else sum(filter(None, counts))

    def own_uplink(self, fleet: ExperimentFleet) -> Channel | None:
        return open_channel("uplink", fleet.uplink, self.station.airtime) if fleet.uplink else None

    def __post_init__(self) -> None:
        check_range("decoded_gain_db", self.decoded_gain_db, 0, MAX_SNR_DB)
        links = (downlink_channel(fleet.config).link(0) for fleet in self.fleets)
        if self.decoded_gain_db and not any(link.has_snr for link in links):
            raise InputError(
                "needs a --downlink with an SNR: rayleigh, or per-device with a column snr_db",
                option="decoded_gain_db",
            )
        if self.shared.keyed_only and not is_keyed(self.station.scheme):
            raise InputError(f"devices would refuse {self.station.scheme}", option="keyed_only")
        check_range("downlink_rate", self.downlink_rate, 0, 1)
        check_integer("downlink_bytes", self.downlink_bytes, 0, MAX_PAYLOAD)
        if self.downlink_rate:
            self._check_downlink_size()
        if self.lorawan and (problem := self._why_not_lorawan()):
            raise InputError(problem, option="lorawan")

    def _why_not_lorawan(self) -> str | None:
        if not self.shared.radio:
            return "applies only with --radio, as in --preset lora-tuned"
        if self.shared.region != DEFAULT_REGION:
            return f"is modelled only for --region {DEFAULT_REGION}"
        if self.devices_receive:
            return "has no downlink messages or polls, so the loads would differ"
        for fleet in self.fleets:
            if isinstance(fleet.traffic, TopUp):
                return "has no rounds to fill with --senders; give --period or --arrivals"
            for model in (self.station.uplink, fleet.uplink or "none", fleet.config.downlink):
                if has_memory(model) or has_contention(model):
                    return f"has no rounds, which the channel model {model} needs"
        return None

    def _check_downlink_size(self) -> None:
        longest, limit = self.station.mtu, "--mtu"
        if cell := cell_of(self.shared):
            sf = self.shared.sf or cell.frame_sf
            if cell.region.longest_datagram(sf) < longest:
                longest, limit = cell.region.longest_datagram(sf), f"a packet at SF{sf}"
        highest = max(max(devices_of(fleet.traffic)[-1:], default=0) for fleet in self.fleets)
        if self.downlink_bytes > (room := longest - downlink_size(highest, 0)):
            raise InputError(f"{limit} leaves room for {room} bytes", option="downlink_bytes")


def check_cell(experiment: Experiment) -> list[str]:
    """Warnings about an experiment's radio. Raises InputError if its frames don't fit a round."""
    warnings = [one for fleet in experiment.fleets for one in _check_in_cell(experiment, fleet)]
    if experiment.shared.radio and experiment.station.barring:
        warnings.append(CELL_REMEDY)
    return warnings


def _check_in_cell(experiment: Experiment, fleet: ExperimentFleet) -> list[str]:
    station, device, traffic = experiment.station, fleet.config, fleet.traffic
    cell = cell_of(device)
    if cell is None:
        return []
    sizing = station.sizing(id_bits=32)
    sf = device.sf or cell.frame_sf
    frames = Downlink(cell.region, sf, sizing.frame_bytes(), sizing.split.segments)
    frames.check(station.round_ms)
    widest_window = 1 - 1000 * frames.delay / station.round_ms
    if device.send_window and device.send_window > widest_window:
        whose = "it" if fleet.name is None else f"that of the fleet {fleet.name}"
        raise InputError(
            f"the frames take {frames.delay:.3g} s of each round, so {whose} can be at most "
            f"{math.floor(100 * widest_window) / 100}",
            option="send_window",
        )
    if isinstance(traffic, Replay):
        sizes = (
            uplink_overhead(id_bits([row.device])) + len(row.payload) for row in traffic.schedule
        )
        longest = max(sizes, default=0)
    else:
        longest = uplink_overhead(id_bits([traffic.first_device])) + traffic.payload_bytes
    if experiment.devices_receive:
        # An uplink that listens is padded.
        longest += 1
    problem = cell.problem(cell.ring(device.distance_m), sf, longest)
    whose = "the cell" if fleet.name is None else f"the fleet {fleet.name}"
    return [f"some devices of {whose} will fail, since {problem}"] if problem else []
