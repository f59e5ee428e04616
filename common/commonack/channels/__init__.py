"""Channel models, which decide which datagrams are lost. Nothing here does I/O.

`commonack.files.channel_option` has the table of models, and opens a `Channel` from an option.
"""

from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

from commonack.channels.base import (
    ChannelModel,
    ContentionModel,
    Decoding,
    Dice,
    LinkModel,
    PerDeviceModel,
)
from commonack.channels.erasure import Erasure

# Which of a datagram's bytes count as sent over the air: all of them, or only its payload.
AIRTIMES = ("frame", "payload")


class Channel:
    """A model applied in one direction, which is "uplink" or "downlink".

    Attributes:
        name: the model's name in options, such as "erasure".
        lossless: whether it never loses a datagram, so that callers may skip it.
        contention: the model, if uplinks collide on it.
        file_digest: identifies the contents of the model's file, if it came from one.
    """

    def __init__(
        self, direction: str, name: str, model: ChannelModel, airtime: str, seed: int
    ) -> None:
        self.direction = direction
        self.name = name
        self.model = model
        self.lossless = model == Erasure(0)
        self.contention = model if isinstance(model, ContentionModel) else None
        self.file_digest: str | None = getattr(model, "file_digest", None)
        self._shared_link = model if isinstance(model, LinkModel) else None
        self._whole_frame = airtime == "frame"
        self._dice = Dice(f"{seed} {direction}")

    def link(self, device: int) -> LinkModel:
        """A device's own link, on a channel without contention."""
        assert isinstance(self.model, PerDeviceModel)
        return self.model.link(device)

    def erases(
        self, device: int, round: int, size: int, payload_size: int, gain_db: float = 0
    ) -> bool:
        """Whether this device's datagram of `size` bytes is lost in this round."""
        link = self._shared_link or self.link(device)
        link = link.amplified(gain_db) if gain_db else link
        bits = 8 * (size if self._whole_frame else payload_size)
        return link.erases(device, round, bits, self._dice)

    def receive(self, datagrams: Sequence[tuple[int, int, int]], round: int) -> Decoding:
        """Apply the model to a round's datagrams, each given as (device, size, payload size)."""
        if self.contention:
            return self.contention.receive([device for device, *_ in datagrams], round, self._dice)
        return Decoding([not self.erases(who, round, size, data) for who, size, data in datagrams])

    def bits(self, size: int, payload_size: int) -> int:
        """A datagram's bits on air."""
        return 8 * (size if self._whole_frame else payload_size)


class FleetUplink(NamedTuple):
    """A fleet's own model of uplink loss, as its option's text, and its devices in rising order."""

    fleet: str
    spec: str
    devices: Sequence[int]


class UplinkOfFleets(Channel):
    """A station's uplink, on which some fleets have models of their own.

    A fleet's model replaces the station's, unless uplinks collide in that one. Then every uplink
    takes its slots, and a fleet's model erases some of those that didn't collide.
    """

    def __init__(self, shared: Channel, fleets: Sequence[tuple[FleetUplink, Channel]]) -> None:
        super().__init__(shared.direction, shared.name, shared.model, AIRTIMES[0], seed=0)
        self.fleets = fleets
        self.lossless = shared.lossless and all(channel.lossless for _, channel in fleets)
        self._shared = shared
        spans = [
            (span, channel)
            for (_, _, devices), channel in fleets
            for span in ([devices] if isinstance(devices, range) else [[one] for one in devices])
        ]
        self._spans = sorted(spans, key=lambda pair: pair[0][0])
        self._firsts = [span[0] for span, _ in self._spans]

    def receive(self, datagrams: Sequence[tuple[int, int, int]], round: int) -> Decoding:
        if self.contention:
            decoding, otherwise = self._shared.receive(datagrams, round), None
        else:
            decoding, otherwise = Decoding([True] * len(datagrams)), self._shared
        for index, (device, size, payload_size) in enumerate(datagrams):
            span, own = self._spans[bisect_right(self._firsts, device) - 1]
            channel = own if span[0] <= device <= span[-1] else otherwise
            if channel and channel.erases(device, round, size, payload_size):
                decoding.decoded[index] = False
        return decoding
