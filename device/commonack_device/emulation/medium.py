"""What lies between a station and its emulated devices. Several fleets can share one medium.

A driver builds a medium, and then its fleets, all before the first datagram. It passes each of the
station's datagrams to the medium's `receive`, calls `poll` at `deadline`, and sends the station
what that returns. Only messages and their outcomes pass between the driver and a fleet itself.

The fleets must have different devices. The medium checks each datagram once for all of them, so its
own configuration decides which tags and schemes they accept, and whether their time stands still
while the station is away.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Protocol

from commonack.channels import Channel
from commonack.errors import DatagramError
from commonack.options.device import DeviceConfig
from commonack.plugins import plugins_among
from commonack.wire.control import Announcement
from commonack.wire.kinds import Kind, kind_of
from commonack.wire.reception import Reception
from commonack_device.core.device import Device, UplinkReady
from commonack_device.core.frames import SILENCE_FOR_JUMP, FrameCheck, HeardDatagram, HeardFrame
from commonack_device.core.scheduler import FAST_LINK, RadioSettings
from commonack_device.emulation.downlink_model import DownlinkModel, FleetClock
from commonack_device.traffic.sources import Traffic


class DrivenFleet(Protocol):
    """What a medium needs of a `Fleet`, which describes each of these."""

    config: DeviceConfig
    deadline: float

    @property
    def idle_until(self) -> float: ...

    def open_round(self, frame: HeardFrame, *, after_silence: bool) -> None: ...

    def hear(self, heard: HeardDatagram, now: float) -> None: ...

    def poll(self, now: float) -> list[UplinkReady]: ...


class Medium:
    """The plain medium: datagrams take no time, and only the channel models lose them.

    A medium with airtime extends it, as `LoraMedium` does. None does I/O or reads a clock.

    Attributes:
        clock: gives the time that the fleets run on.
        incidents: the counts of dropped datagrams and other incidents, for all the fleets.
        receptions: set it to a list, and a medium with a gateway adds how that heard each uplink
            that `poll` returns. The driver empties it.
    """

    def __init__(self, group_key: bytes, config: DeviceConfig, clock: FleetClock) -> None:
        self.clock = clock
        self.incidents: Counter[str] = Counter()
        plugins = plugins_among(config.scheme)
        check = FrameCheck(
            group_key, tag_bytes=config.tag_bytes, keyed_only=config.keyed_only, plugins=plugins
        )
        self.downlink = DownlinkModel(check, clock, self.incidents)
        self.fleets: list[DrivenFleet] = []
        self.receptions: list[tuple[Reception, bytes]] | None = None

    # What a driver calls.

    @property
    def period(self) -> float:
        """The round length in seconds, or 0 before the first frame."""
        return self.downlink.clock.period

    @property
    def deadline(self) -> float:
        """When to call `poll` next; infinity if only a frame or a message can change anything."""
        return self.clock.real_time(min(fleet.deadline for fleet in self.fleets))

    @property
    def idle_until(self) -> float:
        """The fleets' time before which a simulator may use `downlink.skip_rounds`. It may be 0."""
        return min(fleet.idle_until for fleet in self.fleets)

    def receive(self, datagram: bytes, now: float, gains: Mapping[int, float] = {}) -> Kind | None:
        """Take any bytes, and return their kind if they are authentic and fresh.

        If not, the reason is counted in `incidents`. `gains` holds the dB by which a simulated
        station has raised some devices' SNR.
        """
        after_silence = now - self.downlink.clock.heard_at >= SILENCE_FOR_JUMP * self.period
        try:
            heard = self.downlink.accept(datagram, now, gains)
        except DatagramError as error:
            self.incidents[error.reason] += 1
            return None
        if isinstance(heard, HeardFrame) and self.downlink.round_is_new:
            for fleet in self.fleets:
                fleet.open_round(heard, after_silence=after_silence)
        for fleet in self.fleets:
            fleet.hear(heard, now)
        return kind_of(datagram)

    def poll(self, now: float) -> list[bytes]:
        """Do a batch of what is due, and return the uplinks for the station."""
        return [uplink.datagram for fleet in self.fleets for uplink in fleet.poll(now)]

    def poll_until(self, now: float, end: float) -> list[bytes]:
        """In virtual time, poll at each `deadline` before `end`. Returns all the uplinks."""
        # Between two frames no fleet affects another, so each can play all of that time in turn.
        uplinks: list[UplinkReady] = []
        real_time = self.clock.real_time
        for fleet in self.fleets:
            time = now
            while (deadline := real_time(fleet.deadline)) < end:
                if deadline > time:
                    time = deadline
                uplinks += fleet.poll(time)
        if len(self.fleets) > 1:
            uplinks.sort(key=lambda uplink: uplink.time)
        return [uplink.datagram for uplink in uplinks]

    # What a fleet calls.

    def join(self, fleet: DrivenFleet, traffic: Traffic | None) -> None:
        self.fleets.append(fleet)

    def add_device(self, device_id: int, fleet: DrivenFleet) -> RadioSettings:
        """Note a fleet's new device, and return what its radio is like."""
        window = fleet.config.send_window
        return FAST_LINK if window is None else RadioSettings(send_window=window)

    def can_hear(self, device: Device, heard: HeardDatagram) -> bool:
        """Whether the device's radio takes the datagram at hand, before any channel model."""
        return True

    def heard_while_idle(self, device: Device, channel: Channel) -> list[HeardFrame | Announcement]:
        """The latest announcement and frame that an idle device has heard, if any."""
        return self.downlink.last_heard_by(device.id, channel)

    def note_sleep(self, device: Device, now: float) -> None:
        """Note that a sleeping device may have changed its times for listening."""
