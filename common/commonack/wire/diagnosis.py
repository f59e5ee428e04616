"""Finding the mistake behind an uplink whose tag or round is wrong.

Each usual mistake is tried, alone and with others, until the tag comes out right. A tag has 64
bits, so a match is proof that the device made that very mistake.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import product
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESCCM

from commonack.errors import InputError
from commonack.ids import ROUNDS, distance, split_number
from commonack.keys import UPLINK_TAG_BYTES, DeviceKey, RootKey
from commonack.wire.uplink import (
    SHORT_ROUNDS,
    describe_flags,
    header_of,
    nonce_of,
    read_uplink_header,
)


class Mistake(NamedTuple):
    """What a device did wrong. `field` is "device", "round" or "tag"."""

    field: str
    text: str


def _swapped(value: int, size: int) -> int:
    """The value with its `size` bytes in reverse order."""
    return int.from_bytes(value.to_bytes(size, "little"))


def _boot_and_seq_swapped(number: int) -> int:
    boot, seq = split_number(number)
    return seq << 40 | boot


# The ways to make a nonce from a number and a round, by their descriptions. The first is right.
NONCES: dict[str, Callable[[int, int], bytes]] = {
    "": nonce_of,
    "the nonce's round is little-endian": lambda n, r: nonce_of(n, _swapped(r, 5)),
    "the nonce's round has only 16 bits, not 40": lambda n, r: nonce_of(n, r % 2**16),
    "the nonce's round has only 32 bits, not 40": lambda n, r: nonce_of(n, r % 2**32),
    "the nonce's round has only 16 bits, before zeros": lambda n, r: nonce_of(n, r % 2**16 << 24),
    "the nonce's round has only 16 bits, with no padding": (
        lambda n, r: n.to_bytes(8) + (r % 2**16).to_bytes(2)
    ),
    "the nonce's number is little-endian": lambda n, r: nonce_of(_swapped(n, 8), r),
    "the nonce's number and round are little-endian": (
        lambda n, r: nonce_of(_swapped(n, 8), _swapped(r, 5))
    ),
    "the nonce has the seq before the boot": lambda n, r: nonce_of(_boot_and_seq_swapped(n), r),
    "the nonce has the round before the number": lambda n, r: r.to_bytes(5) + n.to_bytes(8),
}
# How far from the open round the nonce's round is looked for.
_ROUND_OFFSETS = (0, -1, 1, -2, 2)


def find_mistake(key: RootKey | DeviceKey, datagram: bytes, open_round: int) -> Mistake | None:
    """Why an uplink that came in `open_round` isn't valid there, or None if no usual mistake fits.

    It takes a few milliseconds. `read_uplink_header` must have accepted the datagram.
    """
    _, _, number, header_round = read_uplink_header(datagram)
    header = header_of(datagram)
    rounds = [(open_round + offset) % ROUNDS for offset in _ROUND_OFFSETS]
    guesses = product(_ciphers(key, datagram), _associated_data(header), NONCES.items(), rounds)
    for (key_mistake, ccm), (data_mistake, data), (nonce_mistake, make_nonce), round in guesses:
        try:
            ccm.decrypt(make_nonce(number, round), datagram[len(header) :], data)
        except InvalidTag:
            continue
        parts = [
            key_mistake,
            Mistake("tag", nonce_mistake),
            Mistake("tag", data_mistake),
            Mistake("round", _round_mistake(header_round, round, open_round)),
        ]
        # A part that was done right has no text.
        if found := [mistake for mistake in parts if mistake.text]:
            return Mistake(found[0].field, ", and ".join(mistake.text for mistake in found))
        return None
    return None


def _ciphers(key: RootKey | DeviceKey, datagram: bytes) -> Iterator[tuple[Mistake, AESCCM]]:
    """The right cipher, and then each wrong one with its mistake."""
    first, device, _, _ = read_uplink_header(datagram)
    # One device's key serves no other identifier, and says so with an InputError.
    with suppress(InputError):
        own = key.for_device(device)
        words = (own.uplink[at : at + 4][::-1] for at in range(0, len(own.uplink), 4))
        for text, secret in {
            "": own.uplink,
            "its keys are swapped: the uplink is sealed with token_key": own.token,
            "its keys are swapped: the uplink is sealed with group_key": own.group,
            "the bytes of uplink_key are reversed": own.uplink[::-1],
            "the bytes of each 32-bit word of uplink_key are reversed": b"".join(words),
        }.items():
            yield Mistake("tag", text), AESCCM(secret, UPLINK_TAG_BYTES)
    with suppress(InputError):
        secret = key.for_device(_swapped(device, describe_flags(first)[0])).uplink
        mistake = Mistake("device", "the header's device identifier is little-endian")
        yield mistake, AESCCM(secret, UPLINK_TAG_BYTES)


def _associated_data(header: bytes) -> Iterator[tuple[str, bytes]]:
    """The right associated data, and then each wrong one with its description."""
    yield "", header
    if mask_bytes := describe_flags(header[0])[1]:
        yield "the associated data lacks the mask", header[:-mask_bytes]
    yield "the associated data lacks its first byte", header[1:]
    yield "the associated data lacks its last byte", header[:-1]
    yield "the associated data lacks the round's two bytes", header[:-2]
    yield "there is no associated data", b""


def _round_mistake(header_round: int, nonce_round: int, open_round: int) -> str:
    """How the header's 16 bits differ from the round in the nonce, or "" if they don't."""
    low = nonce_round % SHORT_ROUNDS
    ahead = distance(header_round, low, SHORT_ROUNDS)
    if not ahead:
        return ""
    if header_round == _swapped(low, 2):
        return "the header's round is little-endian"
    if abs(ahead) > max(_ROUND_OFFSETS):
        return f"the header's round is {header_round:#06x}, not the nonce's low bits {low:#06x}"
    # Blame whichever of the two is not the open round.
    wrong, right = ("header", "nonce") if nonce_round == open_round else ("nonce", "header")
    behind = ahead < 0 if wrong == "header" else ahead > 0
    amount = "one" if abs(ahead) == 1 else "two"
    return f"the {wrong}'s round is {amount} {'behind' if behind else 'ahead of'} the {right}'s"
