"""Turning a round's decoded uplinks into its ACK frame."""

import random
from collections.abc import Sequence

from commonack.ids import ID_BITS, id_bits
from commonack.keys import Mac
from commonack.schemes.base import Item
from commonack.wire.frame import FrameHeader, seal_frame
from commonack_basestation.config import StationConfig
from commonack_basestation.inbox import Uplink


class Framer:
    """Builds frames that devices will believe, leaving out a random subset when it must."""

    def __init__(self, group_key: bytes, config: StationConfig, rng: random.Random) -> None:
        self._mac = Mac(group_key)
        self._config = config
        self._rng = rng
        self._sizings = {width: config.sizing(width) for width in ID_BITS}

    def build(self, round: int, uplinks: Sequence[Uplink]) -> tuple[bytes, int, int]:
        """The frame, its K and its B."""
        sizing = self._sizings[id_bits(uplink.device for uplink in uplinks)]
        config, scheme = self._config, sizing.scheme
        items: list[Item]
        if scheme.keyed:
            items = [uplink.cipher.token(uplink.number, round) for uplink in uplinks]
        else:
            items = list({uplink.device for uplink in uplinks})
        k = min(len(items), sizing.capacity)
        bits = sizing.bits(k)
        step = 1
        while True:
            chosen = items if k == len(items) else self._rng.sample(items, k)
            variant, payload = scheme.encode(chosen, bits, round)
            header = FrameHeader(scheme.code, round, k, variant, config.round_ms, config.tag_bytes)
            # A Bloom filter can come out fuller than planned. K = 0 always passes.
            if scheme.decode(header, payload).false_positive_rate <= config.max_fp:
                return seal_frame(self._mac, header, payload), k, bits
            k, step = max(k - step, 0), 2 * step
