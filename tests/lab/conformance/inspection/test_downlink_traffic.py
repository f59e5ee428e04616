"""`inspect` on downlink messages, and on the uplinks and frames around them."""

import pytest

from commonack.keys import DeviceCipher, Mac
from commonack.wire.control import pack_path_challenge, path_response_to
from commonack.wire.downlink import seal_downlink
from commonack.wire.uplink import nonce_of, seal_confirmation, seal_uplink
from tests.lab.conformance.inspection.test_following import inspected
from tests.support import (
    KEY,
    captured,
    commonack,
    frame,
    gap_token,
    json_lines,
    new_fleet,
    poll_until,
    token,
)

CIPHER = DeviceCipher(KEY.for_device(7))
CHALLENGE = pack_path_challenge(bytes(range(8)))


def listening(number, round, payload=b"x"):
    return seal_uplink(CIPHER, number, round, payload, listens=True)


def notice(number, round):
    return CIPHER.notice(nonce_of(number, round))


def message(number, round, payload=b"\x1b[2Jopen"):
    return seal_downlink(CIPHER.downlink_ccm(), Mac(KEY.group), 7, number, round, 0xAB, payload)


EXCHANGE = [
    frame(9),
    listening(0, 10, None),
    frame(10, [gap_token(7, 0, 10), notice(0, 10)]),
    CHALLENGE,
    path_response_to(CHALLENGE),
    message(0, 10),
    seal_confirmation(CIPHER, 0, 11, 0xAB),
    frame(11, [token(7, 0, 11)]),
    listening(0, 12),
    frame(12, [token(7, 0, 12)]),
]


def test_the_command_explains_an_exchange(tmp_path, key_file):
    (tmp_path / "c.pcap").write_bytes(captured(EXCHANGE))
    result = commonack("inspect", "--key-file", key_file, tmp_path / "c.pcap")
    name = "00000007-0000000000-0"
    expected = [
        "2: uplink (poll), 24 bytes",
        f"answers the poll: {name}",
        f"notice for: {name}",
        "4: path challenge, 9 bytes",
        "1  cookie       0001020304050607",
        "5: path response, 9 bytes",
        "1  cookie       0001020304050607",
        "6: downlink message, 31 bytes",
        "7  id           000000ab",
        "message: '\\x1b[2Jopen'",
        f"answers: {name}",
        "7: uplink (confirmation), 27 bytes",
        "15  id           000000ab",
        f"answers the confirmation: {name}",
        "9: uplink (listening), 25 bytes",
        f"acknowledges: {name}",
    ]
    assert [
        line for line in map(str.strip, result.stdout.splitlines()) if line in expected
    ] == expected
    assert ("gap for" in result.stdout, result.stderr) == (False, "")
    found = json_lines(
        commonack("inspect", "--json", "--key-file", key_file, tmp_path / "c.pcap").stdout
    )
    assert (found[1]["role"], found[2]["notices"], found[5]["answers"]) == ("poll", [name], name)


@pytest.mark.parametrize(
    ("datagrams", "key", "why"),
    [
        (EXCHANGE[:6], None, "give --key-file"),
        (EXCHANGE[:6], KEY.for_device(8), "the key is another device's"),
        (EXCHANGE[2:6], KEY, "give the uplink that it answers before it"),
    ],
)
def test_a_message_that_cannot_be_opened_is_no_fault(datagrams, key, why):
    last = inspected(*datagrams, key=key)[0][-1]
    assert (last.fault, last.verified, last.data, last.unverified) == (None, False, None, why)


def test_a_message_for_another_number_has_a_wrong_tag():
    last = inspected(*EXCHANGE[:3], message(1, 10))[0][-1]
    assert (last.fault.reason, last.fault.field, last.data) == ("bad_tag", "tag", None)


@pytest.mark.parametrize("key", [KEY, None], ids=["with a key", "without"])
@pytest.mark.parametrize("queued", [1, 100])
def test_a_confirmation_between_two_transmissions_is_no_finding(queued, key):
    """The device's own confirmation has the number after its whole queue."""
    device = new_fleet(boot=0)
    device.fleet.start_receiving([], 0)
    for _ in range(queued):
        device.submit(7, b"x", 0)
    datagrams = []
    for now, from_station in enumerate(
        [[frame(9)], [frame(10), message(0, 10)], [frame(11, [token(7, queued, 11)])]]
    ):
        for datagram in from_station:
            device.receive(datagram, now)
        for ready in device.fleet.take_downlinks():
            device.fleet.settle_downlink(ready.device, now, kept=True)
        datagrams += from_station + [uplink for _, uplink in poll_until(device, now + 1)]
    found, report = inspected(*datagrams, key=key)
    assert [one.role for one in found if one.role] == ["listening", "confirmation", "listening"]
    assert ([one for one in found if one.findings or one.fault], report) == ([], [])


@pytest.mark.parametrize(("number", "rule"), [(0, "unique-nonce"), (1, "one-per-round")])
@pytest.mark.parametrize("order", [1, -1])
def test_a_poll_counts_as_an_uplink_of_its_round(number, rule, order):
    uplinks = [listening(0, 10), listening(number, 10, None)][::order]
    last = inspected(frame(9), *uplinks)[0][-1]
    assert [finding.rule for finding in last.findings] == [rule]
