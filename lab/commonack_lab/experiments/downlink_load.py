"""The simulator's downlink messages: an application that answers some of the devices' messages."""

import random
from collections import Counter
from contextlib import suppress

from commonack.errors import QueueFullError
from commonack.files.log import DownlinksMeasured
from commonack.wire.downlink import MAX_ID
from commonack_basestation.core.downlinks import Head
from commonack_basestation.core.station import Station
from commonack_basestation.core.values import Batch, ClosedRound
from commonack_basestation.downlinks.message import new_message
from commonack_basestation.downlinks.queue import queue_in_memory
from commonack_device.fleet_group import FleetGroup
from commonack_device.traffic.sources import devices_of
from commonack_lab.experiments.experiment import Experiment


class DownlinkLoad:
    """Fills a station's real queue, has the fleets receive, and counts what comes of it.

    A downlink message is queued as the device's message arrives, in time to answer that uplink.
    Devices keep each one at once. In each round, call `exchange` and then `note_round`.
    """

    def __init__(
        self, experiment: Experiment, station: Station, fleets: FleetGroup, seed: int
    ) -> None:
        self._rate, self._payload_bytes = experiment.downlink_rate, experiment.downlink_bytes
        self._station = station
        self._fleets = fleets.fleets
        self._rng = random.Random(f"{seed} downlink messages")
        self._queue = queue_in_memory()
        self._offered = self._transmissions = self._received = 0
        # How many were delivered, by the rounds that they took.
        self._delays: Counter[int] = Counter()
        for fleet, settings in zip(self._fleets, experiment.fleets, strict=True):
            fleet.start_receiving(devices_of(settings.traffic), now=0, keeps_at_once=True)

    def exchange(self, batch: Batch, now: float) -> list[Head]:
        """Take the messages of the round that has ended, and return what may answer its uplinks."""
        for message in batch.messages:
            if self._rng.random() < self._rate:
                self._offer(message.device, now)
        contacts = self._station.contacts(self._queue.waiting)
        if not contacts:
            return []
        heads, delivered = self._queue.exchange(contacts, now)
        self._delays.update(round((now - one.queued) / self._station.period) for one in delivered)
        return heads

    def note_round(self, closed: ClosedRound) -> None:
        """Call it once the fleets' medium has the round's datagrams."""
        self._transmissions += len(closed.downlinks)
        self._received += sum(len(fleet.take_downlinks()) for fleet in self._fleets)

    def record(self) -> DownlinksMeasured:
        return DownlinksMeasured(
            rate=self._rate,
            payload_bytes=self._payload_bytes,
            offered=self._offered,
            transmissions=self._transmissions,
            received=self._received,
            delivered_after=dict(sorted(self._delays.items())),
            polls=sum(fleet.polls for fleet in self._fleets),
        )

    def _offer(self, device: int, now: float) -> None:
        self._offered += 1
        id = self._rng.randint(1, MAX_ID)
        # A message that a full queue refuses counts as offered, and is never delivered.
        with suppress(QueueFullError):
            self._queue.add(new_message(device, bytes(self._payload_bytes), now, id=id))
