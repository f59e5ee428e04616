"""The values that pass between a station's core and its driver, in the order of a round."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple

import msgspec

from commonack.channels import Channel
from commonack.errors import Drop
from commonack.keys import DeviceCipher
from commonack.sizing import Sizing
from commonack.wire.reception import Reception
from commonack.wire.uplink import read_uplink_header

# A datagram's source, in the driver's own format. The core assumes only that the host comes first.
Address = tuple[Any, ...]
# A datagram and its source, if the driver knows that.
Received = tuple[bytes, Address | None]
# A message's device and number.
MessageKey = tuple[int, int]


class RoundSettings(NamedTuple):
    """The length of a round, the scheme and size of its frames, and the model of uplink loss.

    The core takes this in place of a StationConfig, which reads the files of channel models.
    `seed` decides which uplinks a frame leaves out when it can't hold them all, and `barring` is
    the option of that name.
    """

    round_ms: int
    sizing: Sizing
    uplink: Channel
    seed: int
    barring: bool


class Uplink(msgspec.Struct, gc=False):
    """An authenticated, decrypted uplink. `size` is its whole datagram's length in bytes.

    `source` is where it came from, if the driver has said. It is not authenticated.
    `key` is its device and number, packed into one integer.
    """

    device: int
    number: int
    payload: bytes
    size: int
    nonce: bytes
    cipher: DeviceCipher
    source: Address | None
    key: int
    # Under repair: the earlier messages that it asks about, and whether it has none of its own.
    mask: int = 0
    empty: bool = False
    # Whether a downlink message may answer it, and the id of one that it confirms.
    listens: bool = False
    confirms: int | None = None
    # Whether the station lacks a message that the uplink asks about.
    gap: bool = False
    # What stands for the uplink in a keyed scheme's frame, once it has survived the channel.
    token: bytes = b""
    # How gateways heard it, once its round has ended.
    radio: tuple[Reception, ...] = ()

    @property
    def is_poll(self) -> bool:
        """Whether it is a poll or a confirmation, and so serves only downlink messages."""
        return self.empty and self.listens and not self.mask

    @property
    def asked(self) -> int:
        """The messages that it asks about under repair: bit i stands for `number - i`."""
        return self.mask << 1 | 1


class Reject(NamedTuple):
    """A discarded datagram. `device` is the one that it claims to be from, if it is well formed."""

    reason: Drop
    problem: str
    datagram: bytes
    source: Address | None
    open_round: int

    @property
    def device(self) -> int | None:
        return None if self.reason == Drop.MALFORMED else read_uplink_header(self.datagram)[1]


class Message(msgspec.Struct, frozen=True, gc=False):
    """A delivered message. `device`, `boot` and `seq` together identify it.

    `seq` counts from 0 at each start of the device, and `boot` tells those starts apart.
    `time` is the end of its round, in Unix seconds. `radio` has a reception for each LoRa gateway
    that says it heard the uplink, the best first, with `gateway`, `rssi`, `snr`, `sf` and
    `frequency`. Those values are not authenticated.
    """

    device: int
    boot: int
    seq: int
    round: int
    time: float
    data: bytes
    radio: tuple[Reception, ...] = ()


class Batch(NamedTuple):
    """New messages, which no frame acknowledges until a Receipt says that they are safe.

    `questions` names earlier messages that devices have asked about under repair, and that the core
    doesn't remember. A store may know them.
    """

    messages: Sequence[Message] = ()
    questions: Sequence[MessageKey] = ()


class Receipt(NamedTuple):
    """The answer to a batch: its first `taken` messages are safe, except for the `changed` ones.

    A changed message has the number of one that was kept earlier, but a different payload. `held`
    names the messages among the batch's questions that were kept earlier.
    """

    batch: Batch
    taken: int
    changed: Sequence[Message] = ()
    held: Collection[MessageKey] = ()


class Wait(StrEnum):
    """Why a downlink message has not been delivered. The values are stored, and shown to users."""

    NO_UPLINK = "no_uplink"
    BEHIND = "behind"
    NOT_LISTENING = "not_listening"
    TOO_LONG = "too_long"
    CROWDED = "crowded"
    NO_RETURN_PATH = "no_return_path"
    UNCONFIRMED = "unconfirmed"


class Progress(NamedTuple):
    """A downlink message's new reason for waiting. UNCONFIRMED says that it has just been sent."""

    id: int
    reason: Wait


class Outgoing(NamedTuple):
    """A sealed downlink message, and the `address` that the uplink which it answers came from."""

    id: int
    datagram: bytes
    address: Address | None


@dataclass(frozen=True, slots=True)
class ClosedRound:
    """The result of one round: its frames, its new messages, and counts for the log and metrics.

    Attributes:
        arrived: the authentic uplinks, before the channel model.
        spared: those that survived the channel model.
        changed: the spared uplinks with an earlier message's number but another payload.
        shared: the uplinks under identifiers that two running devices used.
        rejects: some of the discarded uplinks, which may point to faulty firmware.
        decoded: the spared uplinks that were not `refused`.
        answered: for each frame, the decoded uplinks that it was built from.
        empty, gaps: how many of the decoded uplinks were empty, and how many found a gap, under
            repair.
        polls: how many of the spared uplinks were polls or confirmations.
        notices: how many of the K tokens tell of a downlink message.
        messages: the new messages that became safe in this round.
        k, bits: totals over the round's frames.
        false_positive_rate: that of the worst frame.
        announcement: the datagram that states `send_probability`, or None in a calm round.
        overloaded: the resource that the station is barring for, if it is.
        downlinks: the downlink messages to send after the `datagrams`.
        held_back: the downlink messages that have a new reason to wait.
    """

    round: int
    time: float
    arrived: list[Uplink]
    spared: list[Uplink]
    changed: list[Uplink]
    shared: list[Uplink]
    rejects: list[Reject]
    decoded: list[Uplink]
    answered: Sequence[Sequence[Uplink]]
    empty: int
    gaps: int
    messages: list[Message]
    frames: list[bytes]
    k: int
    bits: int
    false_positive_rate: float
    encoding_seconds: float
    unresolved_slots: int
    announcement: bytes | None
    send_probability: float
    overloaded: str | None
    polls: int = 0
    notices: int = 0
    downlinks: Sequence[Outgoing] = ()
    held_back: Sequence[Progress] = ()

    @property
    def received(self) -> int:
        return len(self.arrived)

    @property
    def refused(self) -> int:
        """How many spared uplinks had a message that was not safe, or were `changed` copies."""
        return len(self.spared) - len(self.decoded)

    @property
    def datagrams(self) -> list[bytes]:
        """What the station sends to all devices, in order.

        An announcement comes last, so that a device that has just started knows its round.
        """
        return [*self.frames, self.announcement] if self.announcement else self.frames
