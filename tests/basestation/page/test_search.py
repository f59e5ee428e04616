"""What the live page says of one device, for each thing that can become of its datagrams."""

import struct
import tracemalloc

import msgspec
import pytest

from commonack import DatagramError, InputError
from commonack.errors import Drop
from commonack.keys import DeviceCipher
from commonack.wire.control import seal_request
from commonack_basestation.core.values import Receipt
from commonack_basestation.page import recent
from commonack_basestation.page.recent import MAX_SENDERS
from tests.basestation.page.watched import SOURCE, Watched
from tests.support import KEY, OTHER_KEY, close_round, token, uplink


def test_a_device_that_is_heard_has_its_uplinks_listed_and_a_missed_ack_is_noticed():
    station = Watched()
    station.round(uplink(7, 5 << 24 | 1, 100), uplink(8, 0, 100))
    answer = station.find(7)
    assert (answer.verdict, len(answer.notes)) == ("acknowledged", 1)
    [row] = answer.uplinks
    assert (row.boot, row.seq, row.address) == ("0000000005", 1, "192.0.2.7:4000")
    station.round(uplink(7, 5 << 24 | 1, 101))
    assert "missed a frame" in station.find(7).notes[1].text


@pytest.mark.parametrize(
    ("settings", "datagrams", "fate"),
    [
        ({"uplink": "erasure:1"}, [uplink(7, 0, 100)], "erased"),
        ({"keep": lambda batch: Receipt(batch, 0)}, [uplink(7, 0, 100)], "not stored"),
        ({}, [uplink(7, 0, 100), uplink(7, 0, 101, b"other")], "changed copy"),
        ({}, [uplink(7, 9, 100, mask=1)], "gap"),
        ({"scheme": "concat"}, [uplink(7, 9, 100, mask=1)], "gap"),
    ],
)
def test_an_uplink_that_is_not_acknowledged_has_its_cause(settings, datagrams, fate):
    station = Watched(**settings)
    for datagram in datagrams:
        station.round(datagram)
    assert (station.find(7).verdict, station.fates(7)[0]) == ("unacknowledged", fate)


@pytest.mark.parametrize("scheme", ["concat", "ribbon"])
def test_those_that_a_full_frame_leaves_out_are_the_ones_that_it_lacks(scheme):
    station = Watched(scheme=scheme, ack_bits=96, max_fp=1e-9)
    ack = station.round(*(uplink(device, 0, 100) for device in range(20)))
    items = range(20) if scheme == "concat" else [token(device, 0, 100) for device in range(20)]
    expected = [["acknowledged" if item in ack else "left out"] for item in items]
    assert [station.fates(device) for device in range(20)] == expected
    assert expected.count(["acknowledged"]) == 3


def test_two_devices_with_one_identifier_are_told_from_a_restart():
    station = Watched()
    for n in range(3):
        station.round(uplink(7, n % 2 << 40 | n, 100 + n), uplink(8, n << 40, 100 + n))
    assert "two running devices" in station.find(7).notes[1].text
    assert len(station.find(8).notes) == 1


def little_endian_nonce():
    header = struct.pack(">BIQH", 0x40, 7, 3, 100)
    nonce = (3).to_bytes(8) + (100).to_bytes(5, "little")
    return header + DeviceCipher(KEY.for_device(7)).ccm.encrypt(nonce, b"x", header)


@pytest.mark.parametrize(
    ("datagram", "words", "unverified"),
    [
        (uplink(8, 0, 100), "only after it has verified a frame", False),
        (uplink(7, 0, 99), "after its round had closed", False),
        (uplink(7, 0, 5000), "for another round", True),
        (uplink(7, 0, 100, key=OTHER_KEY), "its key is another network's", True),
        (little_endian_nonce(), "little-endian", True),
    ],
)
def test_a_device_that_is_not_heard_has_its_cause(datagram, words, unverified):
    station = Watched()
    station.round(datagram)
    answer = station.find(7)
    assert (answer.verdict, answer.notes[0].unverified) == ("not heard", unverified)
    assert words in answer.notes[0].text


def test_a_denied_device_and_a_request_under_a_wrong_key_are_explained():
    station = Watched(denied={7})
    request = seal_request(DeviceCipher(OTHER_KEY.for_device(8)))
    station.view.discards.add(DatagramError(Drop.BAD_TAG, ""), request, SOURCE)
    assert "--deny" in station.find(7).notes[0].text
    assert "under a wrong key" in station.find(8).notes[0].text
    assert not any(note.unverified for note in station.find(9).notes)
    of_a_fleet = seal_request(DeviceCipher(OTHER_KEY.for_device(2**63)))
    station.view.discards.add(DatagramError(Drop.BAD_TAG, ""), of_a_fleet, SOURCE)
    assert "may be this device's has asked" in station.find(9).notes[0].text


def test_forgeries_neither_displace_nor_outvote_what_is_authentic():
    station = Watched()
    station.round(uplink(1, 0, 100), uplink(2, 0, 99))
    forged = [uplink(device, 0, 101, key=OTHER_KEY) for device in range(2000, 0, -1)]
    station.round(*forged, b"", b"junk", forged[0][:20])
    assert len(station.view.discards.unverified) == MAX_SENDERS
    for device, verdict in ((1, "acknowledged"), (2, "not heard")):
        answer = station.find(device)
        assert (answer.verdict, {note.unverified for note in answer.notes}) == (verdict, {0, 1})
    senders = station.view.state(0)["senders"]
    assert [(s["device"], s["count"], s["unverified"]) for s in senders[:3]] == [
        ("0x00000002", 1, False),
        (None, 3, True),
        ("0x00000001", 1, True),
    ]


def test_a_replay_leaves_a_device_heard_but_a_new_message_that_is_late_does_not():
    station = Watched()
    station.round(uplink(7, 0, 100))
    station.round(uplink(7, 0, 100))
    assert station.find(7).verdict == "acknowledged"
    assert "It has sent an uplink that came after" in station.find(7).notes[1].text
    station.round(uplink(7, 1, 101))
    assert station.find(7).verdict == "not heard"


def test_its_memory_is_bounded_and_a_device_beyond_it_was_heard_earlier(monkeypatch):
    monkeypatch.setattr(recent, "KEPT_UPLINKS", 100)
    station = Watched()
    station.round(uplink(999, 0, 100))
    tracemalloc.start()
    for n in range(1, 200):
        station.round(*(uplink(device, n, 100 + n) for device in range(20)))
    own = tracemalloc.take_snapshot().filter_traces([tracemalloc.Filter(True, recent.__file__)])
    tracemalloc.stop()
    assert sum(trace.size for trace in own.traces) < 150 * 64
    assert station.find(999).verdict == "heard earlier"
    # Of a device that it doesn't know, it can speak only for the rounds that it has kept.
    assert (station.find(998).since_start, 5 <= station.find(998).quiet_for <= 8) == (False, True)
    assert [row.seq for row in station.find(0).uplinks][:5] == [199, 198, 197, 196, 195]


def test_the_bytes_of_two_neighbours_are_not_taken_for_a_third_device():
    station = Watched()
    station.round(*(uplink(device, 0, 100) for device in (1, 1 << 32, 1 << 40, 1)))
    assert [len(station.fates(device)) for device in (0, 1, 256, "0x100000000")] == [0, 1, 0, 1]


@pytest.mark.parametrize(
    ("text", "device"),
    [
        *((text, 42) for text in ("42", " 0x2A ", "2a", "0000002a", "00:00:00:2a")),
        ("12345678", 12345678),
        ("87654321", 0x87654321),
        ("70-B3-D5-7E-D0-00-1A-2B", 0x70B3D57ED0001A2B),
        ("eui-70b3d57ed0001a2b", 0x70B3D57ED0001A2B),
        # A name in a traffic file stands for the first four bytes of its SHA-256.
        ("abc", 0xBA7816BF),
    ],
)
def test_a_device_is_found_however_it_is_written(text, device):
    station = Watched()
    station.round(uplink(device, 0, 100))
    assert (station.find(text).decimal, station.fates(text)) == (str(device), ["acknowledged"])


@pytest.mark.parametrize("text", ["", "-1", "1.5", "0xg", "9" * 30])
def test_what_names_no_device_is_refused(text):
    with pytest.raises(InputError):
        Watched().find(text)


def test_nothing_shown_has_a_payload_or_a_key_and_the_frames_fields_add_up():
    station = Watched(ack_bits=1024, mtu=64)
    station.round(uplink(7, 0, 100, b"secret"), uplink(8, 0, 99, b"secret"))
    state = station.view.state(300)
    shown = msgspec.json.encode([state, station.find(7), station.find(8)]).decode()
    secrets = ["secret", b"secret".hex(), "c2VjcmV0", KEY.group.hex()]
    assert [secret for secret in secrets if secret in shown] == []
    frame = close_round(station.core)[0].frames[0]
    assert sum(field.bits for field in state["frame"]) == 8 * len(frame)


@pytest.mark.parametrize(
    ("round_ms", "pause", "still_heard", "silent"),
    [(1000, 1, 11, 13), (1000, 600, 1700, 1900), (30_000, 30, 80, 100)],
)
def test_a_device_is_silent_once_its_pause_is_long_for_it(round_ms, pause, still_heard, silent):
    station = Watched(round_ms=round_ms)
    for number in range(3):
        station.now += pause - round_ms / 1000
        station.round(uplink(7, number, station.core.open_round))
    heard_at = station.now
    for seconds, verdict in ((still_heard, "acknowledged"), (silent, "heard earlier")):
        station.now = heard_at + seconds
        assert (station.find(7).verdict, station.find(7).quiet_for) == (verdict, seconds)


def test_the_latest_cause_comes_first_and_a_late_uplink_among_good_ones_is_past():
    station = Watched()
    station.round(uplink(7, 0, 100, key=OTHER_KEY), uplink(8, 0, 100))
    station.round(uplink(7, 0, 100), uplink(8, 1, 100))
    station.round(uplink(8, 2, 102))
    assert [(n.unverified, n.past) for n in station.find(7).notes] == [(0, 0), (1, 0)]
    assert station.find(8).verdict == "acknowledged"
    assert [note.past for note in station.find(8).notes] == [False, True]


@pytest.mark.parametrize(
    ("text", "reading"),
    [
        ("42", "a decimal number."),
        ("0x2A", "hexadecimal."),
        ("70-B3-D5-7E-D0-00-1A-2B", "hexadecimal."),
        ("12345679", "hexadecimal. As a decimal number it is 0x00bc614f."),
        ("12345678", "a decimal number. As hexadecimal it is 0x12345678."),
        ("abc", "hexadecimal. As a name from a traffic file it is 0xba7816bf."),
        ("kitchen-sensor", "a name from a traffic file."),
        ("70B3D57ED000123O", 'a name from a traffic file, since the letter "O" is no hex digit.'),
    ],
)
def test_the_answer_says_how_the_text_was_read(text, reading):
    station = Watched()
    station.round(uplink(12345678, 0, 100))
    assert station.find(text).reading == f'"{text}" was read as {reading}'


@pytest.mark.parametrize(
    ("settings", "bits", "names"),
    [
        ({}, "100", "Downlink"),
        ({"tag_bytes": 4}, "101", "Downlink, short tag"),
        ({"mtu": 64}, "110", "Downlink, segmented"),
    ],
)
def test_only_the_flags_that_are_set_are_named(settings, bits, names):
    station = Watched(**settings)
    station.round()
    assert station.view.state(0)["frame"][1][3:] == (bits, names)
