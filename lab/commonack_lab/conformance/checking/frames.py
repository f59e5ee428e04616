"""Frames that say a chosen thing to one uplink, in a chosen scheme and size."""

import random
from enum import Enum, auto
from typing import NamedTuple

from commonack.keys import DeviceCipher, Mac
from commonack.schemes import SCHEMES, decode_payload
from commonack.schemes.base import Item
from commonack.wire.frame import FrameHeader, frame_size, seal_frame
from commonack.wire.uplink import nonce_of
from commonack_lab.conformance.inspection.history import Sent

KEYED = [name for name, scheme in SCHEMES.items() if scheme.keyed]
LISTS = [name for name, scheme in SCHEMES.items() if not scheme.keyed]


class Answer(Enum):
    HIT = auto()
    GAP = auto()
    MISS = auto()


class Shape(NamedTuple):
    """A frame's scheme, K and B. With `wide`, a list has 64-bit identifiers.

    The default fits the smallest MTU, and its ε_fp is so low that repair settles at once.
    """

    scheme: str
    k: int = 1
    bits: int = 96
    wide: bool = False

    def __str__(self) -> str:
        return f"K = {self.k}, B = {self.bits}" + ", wide identifiers" * self.wide

    @property
    def size(self) -> int:
        return frame_size(self.bits, 8)


class Draft(NamedTuple):
    """A frame that has no tag yet."""

    header: FrameHeader
    payload: bytes

    @property
    def false_positive_rate(self) -> float:
        return decode_payload(self.header, self.payload).false_positive_rate

    def changed(self, **fields: int) -> "Draft":
        return Draft(self.header._replace(**fields), self.payload)

    def sealed(self, key: bytes) -> bytes:
        return seal_frame(Mac(key), self.header, self.payload)


def draft_of(items: list[Item], shape: Shape, round: int, round_ms: int) -> Draft:
    scheme = SCHEMES[shape.scheme]
    variant, payload = scheme.encode(items, shape.bits, round)
    return Draft(FrameHeader(scheme.code, round, len(items), variant, round_ms), payload)


class Drafter:
    """Makes frames for one device's uplinks, padded to their K with made-up devices."""

    def __init__(self, cipher: DeviceCipher, rng: random.Random) -> None:
        self._cipher = cipher
        self._rng = rng

    def answer(self, uplink: Sent, answer: Answer, shape: Shape, round_ms: int) -> Draft:
        """A frame of the uplink's round. No false positive makes it say anything else."""
        own = self._items(uplink, shape.scheme).get(answer)
        # A list has no gap token, and leaves the device out instead.
        answer = answer if own is not None else Answer.MISS
        while True:
            items = self._strangers(shape)
            if own is not None:
                items[0] = own
            draft = draft_of(items, shape, uplink.round, round_ms)
            if self._answer_in(draft, uplink, shape.scheme) == answer:
                return draft

    def near_miss(self, uplink: Sent, shape: Shape, round_ms: int) -> Draft:
        """A hit that one changed bit has turned into a miss, to catch a test that skips bits."""
        if shape.scheme in LISTS:
            items = self._strangers(shape)
            items[0] = self._cipher.device ^ 1 << self._rng.randrange(32)
            return draft_of(items, shape, uplink.round, round_ms)
        # A frame that also holds the gap token, by a false positive, may have no such bit.
        while True:
            header, payload = self.answer(uplink, Answer.HIT, shape, round_ms)
            for bit in self._rng.sample(range(shape.bits), shape.bits):
                draft = Draft(header, (int.from_bytes(payload) ^ 1 << bit).to_bytes(len(payload)))
                if self._answer_in(draft, uplink, shape.scheme) == Answer.MISS:
                    return draft

    def _items(self, uplink: Sent, scheme: str) -> dict[Answer, Item]:
        if scheme in LISTS:
            return {Answer.HIT: self._cipher.device}
        nonce = nonce_of(uplink.number, uplink.round)
        return {Answer.HIT: self._cipher.token(nonce), Answer.GAP: self._cipher.gap_token(nonce)}

    def _answer_in(self, draft: Draft, uplink: Sent, scheme: str) -> Answer:
        ack, items = decode_payload(*draft), self._items(uplink, scheme)
        return next((answer for answer, item in items.items() if item in ack), Answer.MISS)

    def _strangers(self, shape: Shape) -> list[Item]:
        if shape.scheme in KEYED:
            return [self._rng.randbytes(16) for _ in range(shape.k)]
        low = 2**32 if shape.wide else 0
        return [*self._rng.sample(range(low, 2**63 if shape.wide else 2**32), shape.k)]
