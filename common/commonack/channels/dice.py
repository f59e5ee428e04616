"""Random draws that depend only on a seed, a device and a round."""

import hashlib
import random
import struct

from mmh3 import mmh3_x64_128_utupledigest as murmur

from commonack import kernel

# The hash input for one draw: salt, device, round, and the draw's number in its stream.
_POINT = struct.Struct("<16sQQI")


class Dice(random.Random):
    """A counter-based generator: `at(device, round)` starts that pair's own stream."""

    def __init__(self, seed: str) -> None:
        super().__init__(0)
        self._salt = hashlib.sha256(seed.encode()).digest()
        self._salt_words: tuple[int, int] = struct.unpack_from("<QQ", self._salt)
        self._device = self._round = self._draws = 0

    def at(self, device: int, round: int) -> random.Random:
        self._device, self._round, self._draws = device, round, 0
        return self

    def stream(self, device: int, round: int) -> random.Random:
        """Like `at`, but a generator of its own, whose every method may be used."""
        return random.Random(murmur(_POINT.pack(self._salt, device % 2**64, round % 2**64, 0))[0])

    def first(self, device: int, round: int) -> float:
        """The first draw of `at(device, round)`, computed faster and without changing any state."""
        return (murmur(_POINT.pack(self._salt, device, round, 1))[0] >> 11) * 2.0**-53

    def gamma(self, device: int, round: int, shape: int) -> float:
        """The first draw of `at(device, round)` from a Gamma distribution with a scale of 1."""
        if kernel.in_use and shape > 1:
            low, high = self._salt_words
            return kernel.native.draw_gamma(low, high, device, round, shape)
        return self.at(device, round).gammavariate(shape, 1)

    def random(self) -> float:
        self._draws += 1
        word, _ = murmur(_POINT.pack(self._salt, self._device, self._round, self._draws))
        return (word >> 11) * 2.0**-53
