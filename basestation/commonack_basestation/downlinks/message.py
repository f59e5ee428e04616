"""A downlink message as its sender sees it, and the limits on what may be queued."""

import math
import re
import secrets
from enum import StrEnum

import msgspec

from commonack.errors import InputError, check_integer
from commonack.ids import MAX_DEVICE, format_device
from commonack.wire.downlink import MAX_ID, format_id
from commonack.wire.uplink import check_payload
from commonack_basestation.core.values import Wait

# The most messages that may wait: for one device, and for all together.
MOST_FOR_A_DEVICE, MOST_WAITING = 1000, 100_000
# The results of this many messages are kept. Older ones are deleted.
MOST_RESULTS = 100_000
LONGEST_REFERENCE = 128

_EXPLANATIONS = {
    Wait.NO_UPLINK: "it needs an uplink to answer, and the device has sent none yet",
    Wait.BEHIND: "an earlier message for the device goes first",
    Wait.NOT_LISTENING: (
        "the device is heard, but doesn't listen for messages; it needs --receive, or firmware "
        "that takes them"
    ),
    Wait.TOO_LONG: "it is too long for the station's --mtu",
    Wait.CROWDED: "the device's last round had no room for it; raise --ack-bits if that lasts",
    Wait.NO_RETURN_PATH: (
        "the address that the device's uplinks come from doesn't answer the station; a bridge or "
        "a gateway command there may be too old, or a firewall is in the way"
    ),
    Wait.UNCONFIRMED: (
        "it was sent, but the device has not confirmed it; it may have arrived, been lost or "
        "declined, or found no airtime at a gateway"
    ),
}


class MessageState(StrEnum):
    WAITING = "waiting"
    DELIVERED = "delivered"
    EXPIRED = "expired"
    CANCELLED = "cancelled"


class QueuedMessage(msgspec.Struct, frozen=True):
    """A downlink message, and what has become of it so far. Times are in Unix seconds.

    Attributes:
        id: eight hex digits, by which the device knows it too.
        state: "waiting", and then for good "delivered", "expired" or "cancelled". Delivered means
            that the device has confirmed it. In the other two cases it may still have arrived.
        reason: why it is waiting, or was when it expired or was cancelled; None once delivered.
        transmissions: how often the station has sent it.
        reference: the sender's own name for it, if it was given one.
    """

    id: str
    device: int
    data: bytes
    state: MessageState
    reason: Wait | None
    transmissions: int
    queued: float
    expires: float | None
    ended: float | None
    reference: str | None

    @property
    def explanation(self) -> str | None:
        """The `reason` as a sentence for people."""
        return self.reason and _EXPLANATIONS[self.reason]


def as_json(message: QueuedMessage) -> dict[str, object]:
    """The message as the commands print it."""
    fields = msgspec.structs.asdict(message)
    return fields | {"device": format_device(message.device), "explanation": message.explanation}


def bytes_of_hex(digits: str) -> bytes:
    """A payload that a user gave in hex. Raises InputError."""
    try:
        return bytes.fromhex(digits.lower().removeprefix("0x"))
    except ValueError:
        raise InputError("must be pairs of hex digits, as in 01ff", option="hex") from None


def unknown_message(id: str) -> InputError:
    return InputError(f"no downlink message has the id {id!r}")


def checked_id(id: str) -> str:
    """A message's id, as a user gave it. Raises InputError."""
    if not (isinstance(id, str) and re.fullmatch("[0-9a-fA-F]{8}", id)):
        raise InputError(f"{id!r} is not a downlink message's id, which is eight hex digits")
    return id.lower()


def new_message(
    device: int,
    payload: bytes,
    now: float,
    *,
    expires_in: float | None = None,
    reference: str | None = None,
    id: int | None = None,
) -> QueuedMessage:
    """A message to add to a queue, by default with a random id. Raises InputError."""
    check_integer("device", device, 0, MAX_DEVICE)
    check_payload(payload)
    if expires_in is not None and not (
        isinstance(expires_in, int | float) and 0 < expires_in < math.inf
    ):
        raise InputError(f"must be some seconds above 0, not {expires_in!r}", option="expires_in")
    if reference is not None and not (
        isinstance(reference, str)
        and 0 < len(reference) <= LONGEST_REFERENCE
        and reference.isprintable()
    ):
        raise InputError(
            f"must be 1 to {LONGEST_REFERENCE} printable characters", option="reference"
        )
    return QueuedMessage(
        id=format_id(id or secrets.randbelow(MAX_ID) + 1),
        device=device,
        data=payload,
        state=MessageState.WAITING,
        reason=Wait.NO_UPLINK,
        transmissions=0,
        queued=now,
        expires=None if expires_in is None else now + expires_in,
        ended=None,
        reference=reference,
    )
