"""`inspect` follows each device through a capture."""

import pytest

from commonack.wire.control import RELAY_QUERY
from commonack_lab.conformance.inspection.inspector import Inspector
from tests.support import KEY, captured, commonack, frame, gap_token, json_lines, token, uplink

FIRST = 0x1122330000


def inspected(*datagrams, key=KEY):
    inspector = Inspector(key, None)
    found = [inspector.inspect(datagram, n) for n, datagram in enumerate(datagrams, 1)]
    return found, list(inspector.devices.report())


def rounds(*sent):
    """For each (number, answer), an uplink and its round's frame."""
    yield frame(FIRST)
    for round, (number, answer) in enumerate(sent, FIRST + 1):
        yield uplink(7, number, round)
        yield frame(round, [answer(7, number, round)] if answer else [])


@pytest.mark.parametrize(
    ("datagrams", "rule", "reason"),
    [
        (
            [frame(9), uplink(7, 0, 10, b"a"), uplink(7, 0, 10, b"b")],
            "unique-nonce",
            "reused_nonce",
        ),
        ([frame(9), uplink(7, 0, 10), uplink(7, 0, 11, b"b")], "same-payload", "changed_copies"),
        ([frame(9), uplink(7, 0, 9)], "send-window", "late"),
        ([frame(9), uplink(7, 0, 10), uplink(7, 1, 10)], "one-per-round", None),
        ([*rounds((0, token), (0, None))][:-1], "acknowledgment", None),
        ([*rounds((0, None), (1, None))][:-1], "retransmit", None),
        ([*rounds(*[(0, None)] * 6)][:-1], "max-tx", None),
        ([*rounds((50, token), (0, None))][:-1], "random-boot", None),
        ([frame(FIRST), uplink(7, 0, 1)], "uplink-tag", "bad_tag"),
    ],
)
def test_a_broken_rule_is_found_at_its_packet(datagrams, rule, reason):
    (*earlier, last), _ = inspected(*datagrams)
    assert [one for one in earlier if one.findings or one.fault] == []
    assert [finding.rule for finding in last.findings] == [rule]
    assert (last.fault and last.fault.reason) == reason


def test_a_sound_device_has_no_findings():
    gives_up = [(2, None)] * 5
    repairs = [(3, token), (4, gap_token), (3, token), (5, token)]
    datagrams = [*rounds((0, None), (0, token), (1, token), *gives_up, *repairs)]
    # A capture on "any" may show a packet twice. After a restart, uplinks are for the old rounds.
    datagrams[2:2] = [datagrams[1]]
    datagrams += [frame(5), uplink(7, 6, FIRST + 13), uplink(7, 6, 6), uplink(7, 2**50, 7)]
    found, report = inspected(*datagrams)
    assert [one for one in found if one.findings or one.fault or not one.verified] == []
    assert report == []


def test_reused_nonces_and_late_uplinks_show_without_a_key():
    datagrams = frame(9), uplink(7, 0, 10, b"a"), uplink(7, 0, 10, b"b"), uplink(7, 1, 9)
    found, _ = inspected(*datagrams, key=None)
    assert [one.fault.reason for one in found[2:]] == ["reused_nonce", "late"]


def test_a_device_that_takes_no_ack_is_reported_and_one_that_loses_some_is_not():
    deaf = [(n, token) for n in range(3) for _ in range(5)]
    [line] = inspected(*rounds(*deaf))[1]
    assert line.startswith("device 0x00000007: acknowledgment: it sent again after 12 of its 15")
    lossy = [(n, token) for n in range(12) for _ in range(1 + (n % 3 == 0))]
    assert inspected(*rounds(*lossy))[1] == []


@pytest.mark.slow
def test_the_command_names_the_mistake_the_device_and_its_address(tmp_path, key_file):
    datagrams = [frame(FIRST), *(uplink(7, n, 1) for n in range(12)), uplink(8, 0, FIRST)]
    (tmp_path / "c.pcap").write_bytes(captured(datagrams))
    result = commonack("inspect", "--key-file", key_file, tmp_path / "c.pcap", status=1)
    assert (
        "  uplink-tag: the nonce's round has only 16 bits, not 40\n  BAD (bad_tag)" in result.stdout
    )
    assert (
        "BAD (late): round_low at byte 13: it comes 0 ms after its round's frame" in result.stdout
    )
    summary = (
        "device 0x00000007 at 0.0.0.0:40000: uplink-tag, in 12 of 12 uplinks, first in packet 2"
    )
    assert summary in result.stderr
    result = commonack("inspect", "--json", "--key-file", key_file, tmp_path / "c.pcap", status=1)
    assert len(found := json_lines(result.stdout)) == len(datagrams)
    assert [(one["rule"], one["earlier"]) for one in found[-1]["findings"]] == [("send-window", 1)]


@pytest.mark.slow
def test_hex_arguments_are_no_sequence_so_a_frame_may_just_give_the_round(key_file):
    text = commonack(
        "inspect", "--key-file", key_file, frame(9).hex(), uplink(7, 0, 9).hex()
    ).stdout
    assert text.count("valid, and its tag is right") == 2


def test_a_relays_query_is_no_datagram_of_the_protocol():
    [found], _ = inspected(RELAY_QUERY)
    assert (found.kind, found.fault.field) == ("unknown", "version")
