"""What the live page says of one device, for each thing that can become of its datagrams."""

import struct
import tracemalloc
from types import SimpleNamespace

import msgspec
import pytest

from commonack import DatagramError, InputError
from commonack.errors import Drop
from commonack.keys import DeviceCipher
from commonack.wire.control import seal_request
from commonack_basestation import StationConfig
from commonack_basestation.core.values import Receipt
from commonack_basestation.deny_list import DenyList
from commonack_basestation.page import recent
from commonack_basestation.page.recent import MAX_SENDERS
from commonack_basestation.page.view import StationView
from tests.support import KEY, OTHER_KEY, close_round, keep_all, new_station, token, uplink

SOURCE = "192.0.2.7", 4000


class Watched:
    def __init__(self, keep=keep_all, denied=(), **settings):
        self.core, deny_list = new_station(**settings), DenyList(None)
        self._keep = keep
        deny_list.devices = frozenset(denied)
        self.core.deny(denied)
        station = SimpleNamespace(address="", group=None, rounds=0, delivered=0)
        self.view = StationView(station, list, self.core, deny_list, StationConfig(**settings))
        self.core.rejects.tap = self.view.discards.add

    def round(self, *datagrams):
        self.core.receive_all((datagram, SOURCE) for datagram in datagrams)
        closed, ack = close_round(self.core, keep=self._keep)
        self.view.observe(closed, {})
        return ack

    def find(self, device):
        return self.view.search.answer(str(device))

    def fates(self, device):
        return [row.fate for row in self.find(device).uplinks]


async def test_a_device_that_is_heard_has_its_uplinks_listed_and_a_missed_ack_is_noticed():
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
async def test_an_uplink_that_is_not_acknowledged_has_its_cause(settings, datagrams, fate):
    station = Watched(**settings)
    for datagram in datagrams:
        station.round(datagram)
    assert (station.find(7).verdict, station.fates(7)[0]) == ("unacknowledged", fate)


@pytest.mark.parametrize("scheme", ["concat", "ribbon"])
async def test_those_that_a_full_frame_leaves_out_are_the_ones_that_it_lacks(scheme):
    station = Watched(scheme=scheme, ack_bits=96, max_fp=1e-9)
    ack = station.round(*(uplink(device, 0, 100) for device in range(20)))
    items = range(20) if scheme == "concat" else [token(device, 0, 100) for device in range(20)]
    expected = [["acknowledged" if item in ack else "left out"] for item in items]
    assert [station.fates(device) for device in range(20)] == expected
    assert expected.count(["acknowledged"]) == 3


async def test_two_devices_with_one_identifier_are_told_from_a_restart():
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
        (uplink(8, 0, 100), "No uplink has come", False),
        (uplink(7, 0, 99), "after its round had closed", False),
        (uplink(7, 0, 5000), "for another round", True),
        (uplink(7, 0, 100, key=OTHER_KEY), "its key is another network's", True),
        (little_endian_nonce(), "little-endian", True),
    ],
)
async def test_a_device_that_is_not_heard_has_its_cause(datagram, words, unverified):
    station = Watched()
    station.round(datagram)
    answer = station.find(7)
    assert (answer.verdict, answer.notes[0].unverified) == ("not heard", unverified)
    assert words in answer.notes[0].text


async def test_a_denied_device_and_a_request_under_a_wrong_key_are_explained():
    station = Watched(denied={7})
    request = seal_request(DeviceCipher(OTHER_KEY.for_device(8)))
    station.view.discards.add(DatagramError(Drop.BAD_TAG, ""), request, SOURCE)
    assert "--deny" in station.find(7).notes[0].text
    assert "under a wrong key" in station.find(8).notes[0].text
    assert not any(note.unverified for note in station.find(9).notes)
    of_a_fleet = seal_request(DeviceCipher(OTHER_KEY.for_device(2**63)))
    station.view.discards.add(DatagramError(Drop.BAD_TAG, ""), of_a_fleet, SOURCE)
    assert "may be this device's has asked" in station.find(9).notes[1].text


async def test_forgeries_neither_displace_nor_outvote_what_is_authentic():
    station = Watched()
    station.round(uplink(1, 0, 100), uplink(2, 0, 99))
    forged = [uplink(device, 0, 101, key=OTHER_KEY) for device in range(2000, 0, -1)]
    station.round(*forged, b"", b"junk", forged[0][:20])
    assert len(station.view.discards.unverified) == MAX_SENDERS
    for device, verdict in ((1, "acknowledged"), (2, "not heard")):
        answer = station.find(device)
        assert (answer.verdict, [note.unverified for note in answer.notes]) == (verdict, [0, 1])
    senders = station.view.state(0)["senders"]
    assert [(s["device"], s["count"], s["unverified"]) for s in senders[:3]] == [
        ("0x00000002", 1, False),
        (None, 3, True),
        ("0x00000001", 1, True),
    ]


async def test_a_replay_leaves_a_device_heard_but_a_new_message_that_is_late_does_not():
    station = Watched()
    station.round(uplink(7, 0, 100))
    station.round(uplink(7, 0, 100))
    assert station.find(7).verdict == "acknowledged"
    assert "It also has sent an uplink that came after" in station.find(7).notes[1].text
    station.round(uplink(7, 1, 101))
    assert station.find(7).verdict == "not heard"


async def test_its_memory_is_bounded_and_a_device_beyond_it_was_heard_earlier(monkeypatch):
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
    assert [row.seq for row in station.find(0).uplinks][:5] == [199, 198, 197, 196, 195]


async def test_the_bytes_of_two_neighbours_are_not_taken_for_a_third_device():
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
async def test_a_device_is_found_however_it_is_written(text, device):
    station = Watched()
    station.round(uplink(device, 0, 100))
    assert (station.find(text).decimal, station.fates(text)) == (str(device), ["acknowledged"])


@pytest.mark.parametrize("text", ["", "-1", "1.5", "0xg", "9" * 30])
async def test_what_names_no_device_is_refused(text):
    with pytest.raises(InputError):
        Watched().find(text)


async def test_nothing_shown_has_a_payload_or_a_key_and_the_frames_fields_add_up():
    station = Watched(ack_bits=1024, mtu=64)
    station.round(uplink(7, 0, 100, b"secret"), uplink(8, 0, 99, b"secret"))
    state = station.view.state(300)
    shown = msgspec.json.encode([state, station.find(7), station.find(8)]).decode()
    secrets = ["secret", b"secret".hex(), "c2VjcmV0", KEY.group.hex()]
    assert [secret for secret in secrets if secret in shown] == []
    frame = close_round(station.core)[0].frames[0]
    assert sum(field.bits for field in state["frame"]) == 8 * len(frame)
