import itertools
import math
import random

import pytest

from commonack import DatagramError, decode_ack, encode_ack


def payload(ids, bits):
    return int.from_bytes(encode_ack(ids, bits=bits, scheme="enum")[10:], "little")


def test_sets_are_numbered_without_gaps():
    ranks = [payload(ids, 128) for ids in itertools.combinations(range(12), 4)]
    assert sorted(ranks) == list(range(math.comb(12, 4)))


@pytest.mark.parametrize("width", [32, 64])
@pytest.mark.parametrize("k", [1, 2, 100, 150])
@pytest.mark.parametrize("where", ["lowest", "highest", "dense", "anywhere", "every size"])
def test_a_set_fits_the_error_free_bound_and_comes_back_exactly(width, k, where):
    rng, top = random.Random(f"{width} {k}"), 2**width
    ids = {
        "lowest": set(range(k)),
        "highest": set(range(top - k, top)),
        "dense": set(rng.sample(range(2 * k), k)),
        "anywhere": {rng.randrange(top) for _ in range(k)},
        "every size": {rng.getrandbits(rng.randint(1, width)) for _ in range(k)},
    }[where]
    bound = (math.comb(top, k) - 1).bit_length()
    ack = decode_ack(encode_ack(ids, bits=-(-bound // 8) * 8, scheme="enum"))
    near = {device + step for device in ids for step in (-1, 0, 1) if 0 <= device + step < top}
    assert {device for device in near if device in ack} == ids


def test_a_rank_beyond_the_last_set_is_malformed_and_spare_bits_are_ignored():
    header = encode_ack([1, 2], bits=72, scheme="enum")[:10]
    last = math.comb(2**32, 2) - 1
    assert 2**32 - 2 in decode_ack(header + (last | 1 << 63).to_bytes(9, "little"))
    with pytest.raises(DatagramError, match="no set of 2 has this rank"):
        decode_ack(header + (last + 1).to_bytes(9, "little"))
