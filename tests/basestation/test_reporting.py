"""What a station tells its operator about faulty devices."""

import pytest

from commonack.keys import DeviceCipher
from commonack.wire.uplink import nonce_of
from commonack_basestation.reporting import RoundWarnings
from tests.support import KEY, OTHER_KEY, both_steps, new_station, uplink

SOURCE = ("192.0.2.7", 4000)
NAME = "device 0x00000007 at 192.0.2.7:4000"


@pytest.fixture
def warnings_of(caplog):
    def play(uplinks_in, rounds=10):
        """`uplinks_in` gives a round's datagrams."""
        station = new_station(first_round=0x1122334455)
        warnings = RoundWarnings(1, station.rejects.explain)
        for round in range(0x1122334455, 0x1122334455 + rounds):
            for datagram in uplinks_in(round):
                station.receive(datagram, SOURCE)
            warnings.end_round(both_steps(station), None, round)
        return caplog.messages

    return play


def with_swapped_round(round):
    header = uplink(7, 0, round)[:13] + (round % 2**16).to_bytes(2, "little")
    return header + DeviceCipher(KEY.for_device(7)).ccm.encrypt(nonce_of(0, round), b"", header)


@pytest.mark.parametrize(
    ("uplinks_in", "text"),
    [
        (lambda r: [with_swapped_round(r)], "makes invalid uplinks: the header's round is little"),
        (lambda r: [uplink(7, 0, r % 2**16)], "makes invalid uplinks: the nonce's round has only"),
        (lambda r: [uplink(7, 0, r, key=OTHER_KEY)], "has sent an uplink with a wrong tag"),
        (lambda r: [uplink(7, 0, r - 1)], "has sent 4 uplinks in a row for rounds that had closed"),
        (lambda r: [uplink(7, 0, r - 999)], "has sent 4 uplinks in a row for other rounds"),
        (lambda r: [uplink(7, r, r, b"a"), uplink(7, r, r, b"b")], "has sent two different"),
        (lambda r: [uplink(7, 0, r, r.to_bytes(5))], "has sent another payload"),
    ],
)
def test_one_warning_names_the_device_its_address_and_its_mistake(warnings_of, uplinks_in, text):
    [warning] = warnings_of(uplinks_in)
    assert warning.startswith(f"{NAME} {text}")


def test_a_malformed_uplink_is_named_by_its_sender(warnings_of):
    [warning] = warnings_of(lambda round: [uplink(7, 0, round)[:20]])
    assert warning.startswith("a sender at 192.0.2.7:4000 has sent a malformed uplink: 20 bytes")


def test_a_healthy_device_is_not_named_for_copies_or_a_few_late_or_stale_uplinks(warnings_of):
    def uplinks_in(round):
        return [uplink(7, 0, round - (0, 1, 999, 1)[round % 4])] * (1 if round % 4 else 2)

    assert warnings_of(uplinks_in, 40) == []


def test_a_flood_of_forgeries_is_bounded_and_hides_no_other_fault(warnings_of):
    def uplinks_in(round):
        forged = [uplink(round % 999 * 50 + n, 0, round, key=OTHER_KEY) for n in range(50)]
        return forged + ([uplink(7, 0, round - 1)] if round % 0x1122334455 > 30 else [])

    warnings = warnings_of(uplinks_in, 40)
    assert (len(warnings), warnings[-1].startswith(f"{NAME} has sent 4")) == (21, True)


def test_two_payloads_under_one_nonce_are_not_counted_as_a_copy():
    station = new_station()
    for payload in (b"a", b"a", b"b", None):
        station.receive(uplink(7, 0, 100, payload))
    assert station.incidents == {"repeated": 1, "reused_nonce": 2}
