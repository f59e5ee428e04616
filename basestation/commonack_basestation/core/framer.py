"""Turning a round's decoded uplinks into its ACK frames, and sealing announcements."""

import random
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

from commonack.channels.capacity import Levels
from commonack.ids import ID_BITS, id_bits
from commonack.keys import Mac
from commonack.schemes.base import Item
from commonack.sizing import Sizing
from commonack.wire.control import Announcement, seal_announcement
from commonack.wire.frame import FrameHeader, seal_frame, segment_of
from commonack_basestation.core.barring import FRAME, ResourceLoad
from commonack_basestation.core.values import RoundSettings, Uplink


class SealedFrame(NamedTuple):
    """One frame, ready to send. `answered` has the uplinks that it was built from.

    `told` has the uplinks that a downlink message may now answer.
    """

    datagram: bytes
    k: int
    bits: int
    false_positive_rate: float
    answered: Sequence[Uplink]
    told: Sequence[Uplink]


class Framer:
    """Builds a round's frames, within B and the cap on false positives.

    If the uplinks don't all fit those limits, a random subset of them is left unacknowledged.
    """

    def __init__(self, group_key: bytes, settings: RoundSettings) -> None:
        self._mac = Mac(group_key)
        self._round_ms = settings.round_ms
        self._rng = random.Random(f"{settings.seed} subsets")
        self._sizings = {width: replace(settings.sizing, id_bits=width) for width in ID_BITS}
        self._segments = settings.sizing.split.segments

    def load(self, uplinks: Sequence[Uplink]) -> ResourceLoad:
        """The load that these uplinks put on a round's frames."""
        sizing = self._sizing_for(uplinks)
        # A frame of 32-bit identifiers may have no room at all for a 64-bit one.
        capacity = self._segments * max(sizing.capacity, 1)
        careful_capacity = self._segments * max(sizing.careful_capacity, 1)
        levels = Levels(0.8 * careful_capacity, 0.95 * capacity, capacity)
        return ResourceLoad(FRAME, len(uplinks), levels)

    def announce(self, round: int, probability: float) -> bytes:
        return seal_announcement(self._mac, Announcement(round, probability))

    def build(
        self,
        round: int,
        uplinks: Sequence[Uplink],
        to_tell: Sequence[Uplink] = (),
        *,
        careful: bool = False,
    ) -> list[SealedFrame]:
        """One frame for each segment. `careful` leaves more uplinks out, to keep ε_fp low.

        The notices of the uplinks `to_tell` get only the room that the ACKs leave. They do go
        before the answers to polls, or a frame full of those would never tell of a message.
        """
        segments = zip(self._split(round, uplinks), self._split(round, to_tell), strict=True)
        return [self._build(round, n, *own, careful) for n, own in enumerate(segments)]

    def _split(self, round: int, uplinks: Sequence[Uplink]) -> Sequence[Sequence[Uplink]]:
        if self._segments == 1:
            return [uplinks]
        segments: list[list[Uplink]] = [[] for _ in range(self._segments)]
        for uplink in uplinks:
            segments[segment_of(uplink.device, round, self._segments)].append(uplink)
        return segments

    def _sizing_for(self, uplinks: Sequence[Uplink]) -> Sizing:
        return self._sizings[id_bits([uplink.device for uplink in uplinks])]

    def _build(
        self,
        round: int,
        segment: int,
        uplinks: Sequence[Uplink],
        to_tell: Sequence[Uplink],
        careful: bool,
    ) -> SealedFrame:
        sizing = self._sizing_for(uplinks)
        scheme = sizing.scheme
        capacity = sizing.careful_capacity if careful else sizing.capacity
        items: list[Item]
        if scheme.keyed:
            if to_tell:
                uplinks = _without_polls(uplinks, most=len(uplinks) + len(to_tell) - capacity)
            items = [u.cipher.gap_token(u.nonce) if u.gap else u.token for u in uplinks]
        else:
            # A list of identifiers has no gap token, so it signals a gap by omitting the device.
            items = list({uplink.device for uplink in uplinks if not uplink.gap})
        notices = [u.cipher.notice(u.nonce) for u in to_tell] if scheme.keyed else []
        k = min(len(items) + len(notices), capacity)
        bits = sizing.bits(k)
        step = 1
        while True:
            spare = k - len(items)
            chosen = [*items, *notices[:spare]] if spare >= 0 else self._rng.sample(items, k)
            variant, payload = scheme.encode(chosen, bits, round)
            header = FrameHeader(
                scheme.code,
                round,
                k,
                variant,
                round_ms=self._round_ms,
                tag_bytes=sizing.tag_bytes,
                segment=segment,
                segments=self._segments,
            )
            # A Bloom filter, or a late ribbon variant, can exceed the planned false-positive rate.
            # If it is over the cap, retry with fewer items. The loop ends, since K = 0 has rate 0.
            rate = scheme.decode(header, payload).false_positive_rate
            if rate <= sizing.max_fp:
                break
            k, step = max(k - step, 0), 2 * step
        if k < len(uplinks):
            kept = set(chosen)
            own_items = items if scheme.keyed else [u.device for u in uplinks]
            uplinks = list(compress(uplinks, map(kept.__contains__, own_items)))
        told = to_tell[: max(spare, 0)] if scheme.keyed else to_tell
        return SealedFrame(seal_frame(self._mac, header, payload), k, bits, rate, uplinks, told)


def _without_polls(uplinks: Sequence[Uplink], most: int) -> list[Uplink]:
    """The uplinks, but for up to `most` polls that confirm nothing."""
    kept = []
    for uplink in uplinks:
        if most > 0 and uplink.is_poll and uplink.confirms is None:
            most -= 1
        else:
            kept.append(uplink)
    return kept
