"""An experiment and its checks, which `run`, `simulate`, `plan` and `sweep` share."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

from commonack.channels import Channel
from commonack.channels.rayleigh import MAX_SNR_DB
from commonack.errors import InputError, check_range
from commonack.files.channel_option import open_channel
from commonack.ids import id_bits
from commonack.lora.downlink import Downlink
from commonack.options.device import DeviceConfig, cell_of, downlink_channel
from commonack.options.station import StationConfig
from commonack.schemes import is_keyed
from commonack.wire.uplink import uplink_overhead
from commonack_device.fleets import ExperimentFleet
from commonack_device.traffic.sources import Replay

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
    simulator can apply it, since a live agent doesn't know who they are.
    """

    station: StationConfig
    fleets: Sequence[ExperimentFleet]
    output: str | None = None
    decoded_gain_db: float = 0

    @property
    def shared(self) -> DeviceConfig:
        """The devices' settings, for those that can't differ between fleets."""
        return self.fleets[0].config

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


def check_cell(experiment: Experiment) -> list[str]:
    """Warnings about an experiment's radio. Raises InputError if its frames don't fit a round."""
    return [one for fleet in experiment.fleets for one in _check_in_cell(experiment.station, fleet)]


def _check_in_cell(station: StationConfig, fleet: ExperimentFleet) -> list[str]:
    device, traffic = fleet.config, fleet.traffic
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
    problem = cell.problem(cell.ring(device.distance_m), sf, longest)
    whose = "the cell" if fleet.name is None else f"the fleet {fleet.name}"
    return [f"some devices of {whose} will fail, since {problem}"] if problem else []
