"""Frames that say a chosen thing to one uplink, in a chosen scheme and size.

A `Drafter` makes true ones. A `Dialect` makes an ACK as a device with one of the usual mistakes
expects it: if a device takes no true ACK but takes that one, it has made that mistake.
"""

import random
import struct
from collections.abc import Callable, Iterator
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

from commonack.keys import DeviceCipher, DeviceKey
from commonack.schemes import SCHEMES, decode_payload
from commonack.schemes.base import Item
from commonack.schemes.le import Vectors
from commonack.wire import MURMUR_SEED
from commonack.wire.diagnosis import NONCES
from commonack.wire.frame import FrameHeader
from commonack.wire.uplink import nonce_of
from commonack_lab.conformance.inspection.history import Sent
from commonack_lab.conformance.inspection.rules import Rule

KEYED = [name for name, scheme in SCHEMES.items() if scheme.keyed]
LISTS = [name for name, scheme in SCHEMES.items() if not scheme.keyed]

_WORD = 2**64 - 1
_C1, _C2 = 0x87C37B91114253D5, 0x4CF5AD432745937F
# The variants of `ribbon` that share the stream of variant 0.
_RIBBON_VARIANTS = 24


class FrameAnswer(Enum):
    """What a frame holds for an uplink: its token, its gap token, or neither."""

    HIT = auto()
    GAP = auto()
    MISS = auto()


class FrameShape(NamedTuple):
    """A frame's scheme, K and B. With `wide`, a list has 64-bit identifiers.

    The default fits the smallest MTU, and its ε_fp is so low that repair settles at once.
    """

    scheme: str
    k: int = 1
    bits: int = 96
    wide: bool = False

    def __str__(self) -> str:
        return f"K = {self.k}, B = {self.bits}" + (", wide identifiers" if self.wide else "")


class Draft(NamedTuple):
    """A frame that has no tag yet."""

    header: FrameHeader
    payload: bytes

    @property
    def false_positive_rate(self) -> float:
        return decode_payload(self.header, self.payload).false_positive_rate

    def changed(self, **fields: int) -> "Draft":
        return Draft(self.header._replace(**fields), self.payload)


def draft_of(items: list[Item], shape: FrameShape, round: int, round_ms: int) -> Draft:
    scheme = SCHEMES[shape.scheme]
    variant, payload = scheme.encode(items, shape.bits, round)
    return Draft(FrameHeader(scheme.code, round, len(items), variant, round_ms), payload)


class Drafter:
    """Makes frames for one device's uplinks, padded to their K with made-up devices."""

    def __init__(self, cipher: DeviceCipher, rng: random.Random) -> None:
        self._cipher = cipher
        self._rng = rng

    def answer(
        self,
        uplink: Sent,
        answer: FrameAnswer,
        shape: FrameShape,
        round_ms: int,
        *,
        told: bool = False,
    ) -> Draft:
        """A frame of the uplink's round. No false positive makes it say anything else.

        If the device is to be `told` of a downlink message, a keyed frame has its notice too.
        """
        own = self._items(uplink, shape.scheme).get(answer)
        # A list has no gap token, and leaves the device out instead.
        answer = answer if own is not None else FrameAnswer.MISS
        while True:
            items = self._strangers(shape)
            if own is not None:
                items[0] = own
            if told and shape.scheme in KEYED:
                items.append(self._cipher.notice(nonce_of(uplink.number, uplink.round)))
            draft = draft_of(items, shape, uplink.round, round_ms)
            if self._answer_in(draft, uplink, shape.scheme) == answer:
                return draft

    def near_miss(self, uplink: Sent, shape: FrameShape, round_ms: int) -> Draft:
        """A hit that one changed bit has turned into a miss, to catch a test that skips bits."""
        if shape.scheme in LISTS:
            items = self._strangers(shape)
            items[0] = self._cipher.device ^ (1 << self._rng.randrange(32))
            return draft_of(items, shape, uplink.round, round_ms)
        # A frame that also holds the gap token, by a false positive, may have no such bit.
        while True:
            header, payload = self.answer(uplink, FrameAnswer.HIT, shape, round_ms)
            for bit in self._rng.sample(range(shape.bits), shape.bits):
                flipped = int.from_bytes(payload) ^ (1 << bit)
                draft = Draft(header, flipped.to_bytes(len(payload)))
                if self._answer_in(draft, uplink, shape.scheme) == FrameAnswer.MISS:
                    return draft

    def _items(self, uplink: Sent, scheme: str) -> dict[FrameAnswer, Item]:
        if scheme in LISTS:
            return {FrameAnswer.HIT: self._cipher.device}
        nonce = nonce_of(uplink.number, uplink.round)
        return {
            FrameAnswer.HIT: self._cipher.token(nonce),
            FrameAnswer.GAP: self._cipher.gap_token(nonce),
        }

    def _answer_in(self, draft: Draft, uplink: Sent, scheme: str) -> FrameAnswer:
        ack, items = decode_payload(*draft), self._items(uplink, scheme)
        return next((answer for answer, item in items.items() if item in ack), FrameAnswer.MISS)

    def _strangers(self, shape: FrameShape) -> list[Item]:
        if shape.scheme in KEYED:
            return [self._rng.randbytes(16) for _ in range(shape.k)]
        identifiers = range(2**32, 2**63) if shape.wide else range(2**32)
        return list(self._rng.sample(identifiers, shape.k))


def murmur(data: bytes, seed: int = MURMUR_SEED, byte_order: str = "<") -> bytes:
    """MurmurHash3_x64_128 of under 32 bytes. Unlike mmh3's, its seed may have 64 bits."""

    def rotated(word: int, by: int) -> int:
        return ((word & _WORD) << by | (word & _WORD) >> (64 - by)) & _WORD

    def avalanche(half: int) -> int:
        for factor in (0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53):
            half = (half ^ half >> 33) * factor & _WORD
        return half ^ half >> 33

    h1 = h2 = seed
    for at in range(0, len(data), 16):
        k1, k2 = struct.unpack("<QQ", data[at : at + 16].ljust(16, b"\0"))
        h1 ^= rotated(k1 * _C1, 31) * _C2 & _WORD
        mixed_k2 = rotated(k2 * _C2, 33) * _C1 & _WORD
        if at + 16 <= len(data):
            h1 = ((rotated(h1, 27) + h2) * 5 + 0x52DCE729) & _WORD
            h2 = ((rotated(h2 ^ mixed_k2, 31) + h1) * 5 + 0x38495AB5) & _WORD
        else:
            h2 ^= mixed_k2
    h1, h2 = h1 ^ len(data), h2 ^ len(data)
    h1, h2 = avalanche((h1 + h2) & _WORD), avalanche((h1 + 2 * h2) & _WORD)
    return struct.pack(byte_order + "QQ", (h1 + h2) & _WORD, (h1 + 2 * h2) & _WORD)


class Dialect(NamedTuple):
    """One mistake, and the keys, nonce and hash that a device with it uses."""

    rule: Rule
    text: str
    key: DeviceKey
    nonce: Callable[[int, int], bytes] = nonce_of
    hash: Callable[[bytes], bytes] = murmur

    def draft(self, uplink: Sent, scheme: str, round_ms: int) -> Draft:
        """A frame of a keyed scheme that acknowledges the uplink in this dialect.

        It has K = 1, for which the payload follows straight from the token's bit stream.
        """
        token = DeviceCipher(self.key).token(
            self.nonce(uplink.number, uplink.round).ljust(13, b"\0")
        )
        digest = self.hash(uplink.round.to_bytes(5) + b"\1" + token)
        stream = b"".join(self.hash(digest + b"\0" + j.to_bytes(2)) for j in range(8))
        variant, payload = _solve(scheme, stream)
        return Draft(FrameHeader(SCHEMES[scheme].code, uplink.round, 1, variant, round_ms), payload)


def dialects(key: DeviceKey) -> Iterator[Dialect]:
    """The usual mistakes, the likeliest first."""
    for name, secret in (("uplink_key", key.uplink), ("group_key", key.group)):
        text = f"it uses the wrong token key: its tokens are made with {name}"
        yield Dialect(Rule.TOKEN, text, replace(key, token=secret))
    hashes: dict[str, Callable[[bytes], bytes]] = {
        "it sign-extends Murmur's seed to 0xFFFFFFFF9E3779B9; the seed is unsigned": (
            lambda data: murmur(data, 0xFFFFFFFF_00000000 | MURMUR_SEED)
        ),
        "its Murmur has the seed 0, not 0x9E3779B9": lambda data: murmur(data, 0),
        "it writes Murmur's h1 and h2 big-endian": lambda data: murmur(data, byte_order=">"),
    }
    for text, hash in hashes.items():
        yield Dialect(Rule.BIT_STREAM, text, key, hash=hash)
    # The first is the right nonce, and the next two are its likeliest mistakes.
    for text, nonce in list(NONCES.items())[1:3]:
        yield Dialect(Rule.TOKEN, f"in its tokens, {text}", key, nonce)


def _solve(scheme: str, stream: bytes) -> tuple[int, bytes]:
    """The variant and a payload that acknowledge the one token which has this stream."""
    words = struct.unpack("<32I", stream)
    match scheme:
        case "hash":
            return 0, stream[:8]
        case "bloom":
            return 0, sum({1 << (word * 96 >> 32) for word in words}).to_bytes(12, "little")
        case "le":
            field = Vectors(32, 1)
            return 0, field.scale(words[1], field.inverse(words[0] or 1)).to_bytes(4, "little")
    # In `ribbon` each plane has one bit, which is c if the variant's tail starts with a 1.
    bits = int.from_bytes(stream, "little")
    return next((v for v in range(_RIBBON_VARIANTS) if (bits >> (32 + 3 * v)) & 1), 0), stream[:4]
