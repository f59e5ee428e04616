"""The fuzzer's target for the compiled kernel, which must agree with the Python on any input."""

import struct

from commonack import DatagramError, encode_ack, kernel
from commonack.channels.base import Dice
from commonack.schemes import SCHEMES, decode_payload
from commonack.wire.frame import MAX_K, VARIANTS, FrameHeader
from commonack.wire.uplink import split_usual_uplink
from tests.common.kernel.builds import in_python

# The scheme, the variant, K, the items' length and the round. The payload and the items follow.
_FIELDS = struct.Struct(">?BHB5s")
SEEDS = [
    _FIELDS.pack(is_le, 0, k, 16, bytes(5)) + bytes(range(256)) * copies
    for is_le in (False, True)
    for k, copies in ((1, 1), (40, 1), (140, 2), (1100, 5))
]


def compare_with_python(data):
    if len(data) <= _FIELDS.size:
        return False
    compiled = _results(data)
    with in_python():
        assert _results(data) == compiled
    return True


def _results(data):
    is_le, variant, k, length, round = _FIELDS.unpack_from(data)
    scheme, round, rest = SCHEMES["le" if is_le else "ribbon"], int.from_bytes(round), data[10:]
    k = min(k % MAX_K, scheme.fit(8 * len(rest), 32))
    items = [rest[n : n + length] + bytes(n % 3) if length else round + n for n in range(k or 1)]
    try:
        ack = decode_payload(FrameHeader(scheme.code, round, k, variant % VARIANTS), rest)
        answers = [item in ack for item in items[:4]]
    except DatagramError:
        answers = None
    # Python takes too long to encode more than this for the fuzzer to get far.
    chosen = set(items[: min(k, 40 if is_le else 1200 if variant == 255 else 150)])
    encoded = encode_ack(chosen, bits=8 * len(rest), scheme=scheme.name, round=round)
    split = kernel.native.split_usual_uplink if kernel.in_use else split_usual_uplink
    return answers, encoded, split(rest, round), Dice("").gamma(k, round, length + 1)
