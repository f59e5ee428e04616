"""The conformance vectors, which freeze wire version 1. The C library is given the same."""

import json

import pytest

from commonack import DatagramError, RootKey
from commonack.files.keyfile import format_key
from commonack.ids import format_device
from commonack.keys import DeviceCipher, Mac
from commonack.schemes import SCHEMES, decode_payload
from commonack.wire import control, uplink
from commonack.wire.control import open_announcement, seal_announcement
from commonack.wire.frame import open_frame, seal_frame, segment_of
from tests.support import VECTORS

KEY = RootKey(bytes.fromhex(VECTORS["root_key"]))


def cipher_of(device):
    return DeviceCipher(KEY.for_device(device))


def read_uplink(data, vector):
    _, device, number, _ = uplink.read_uplink_header(data)
    round, (mask, empty) = int(vector["round"], 16), uplink.read_question(data)
    payload = uplink.open_uplink(cipher_of(device), data, uplink.nonce_of(number, round))
    payload = None if empty else payload
    assert uplink.seal_uplink(cipher_of(device), number, round, payload, mask) == data
    found = {"device": format_device(device), "number": f"{number:016x}", "mask": f"{mask:08x}"}
    return found | {"payload": None if empty else payload.hex()}


def read_request(data, vector):
    device, cookie = control.read_request(data)
    control.check_request(cipher_of(device), data, cookie)
    return {"device": format_device(device), "cookie": cookie.hex()}


def read_frame(data, vector):
    header, payload = open_frame(Mac(KEY.group), data, 4 if vector["accept_short_tags"] else 8)
    ack = decode_payload(header, payload)
    assert seal_frame(Mac(KEY.group), header, payload) == data

    def result(device, number):
        cipher, nonce = cipher_of(device), uplink.nonce_of(number, header.round)
        if segment_of(device, header.round, header.segments) != header.segment:
            return "other_segment"
        if not SCHEMES[ack.scheme].keyed:
            return "hit" if device in ack else "miss"
        if cipher.token(nonce) in ack:
            return "hit"
        return "gap" if cipher.gap_token(nonce) in ack else "miss"

    return {
        "scheme": ack.scheme,
        "round": f"{header.round:010x}",
        "k": header.k,
        "round_ms": header.round_ms,
        "false_positive_rate": pytest.approx(ack.false_positive_rate, rel=1e-12, abs=0),
        "tests": [
            test | {"result": result(int(test["device"], 16), int(test["number"], 16))}
            for test in vector["tests"]
        ],
    }


def read_announcement(data, vector):
    announcement = open_announcement(Mac(KEY.group), data)
    assert seal_announcement(Mac(KEY.group), announcement) == data
    return {"round": f"{announcement.round:010x}", "probability": announcement.probability}


READERS = {
    "uplinks": read_uplink,
    "requests": read_request,
    "frames": read_frame,
    "announcements": read_announcement,
}
CASES = {f"{kind}: {v['name']}": (read, v) for kind, read in READERS.items() for v in VECTORS[kind]}


@pytest.mark.parametrize(("read", "vector"), CASES.values(), ids=CASES)
def test_a_vector_gets_its_verdict(read, vector):
    try:
        found = read(bytes.fromhex(vector["hex"]), vector) | {"verdict": "ok"}
    except DatagramError as error:
        found = {"verdict": error.reason, "field": error.field, "offset": error.offset}
    assert {name: vector.get(name) for name in found} == found


def test_no_announcement_passes_for_a_frame_whatever_its_first_byte():
    for vector in (v for v in VECTORS["announcements"] if v["verdict"] == "ok"):
        for first in range(256):
            with pytest.raises(DatagramError):
                open_frame(Mac(KEY.group), bytes([first]) + bytes.fromhex(vector["hex"])[1:], 4)


def test_the_devices_keys_derive_from_the_root():
    for entry in VECTORS["devices"]:
        derived = json.loads(format_key(KEY.for_device(int(entry["device"], 16))))
        assert entry.items() <= derived.items()


def test_every_scheme_and_result_has_a_vector():
    frames = [vector for vector in VECTORS["frames"] if vector["verdict"] == "ok"]
    found = {(vector["scheme"], test["result"]) for vector in frames for test in vector["tests"]}
    for name, scheme in SCHEMES.items():
        results = ["hit", "miss", "other_segment"] + (["gap"] if scheme.keyed else [])
        assert {(name, result) for result in results} <= found
