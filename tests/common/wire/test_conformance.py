"""The conformance vectors, which freeze wire version 1. The C library is given the same."""

import json

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESCCM

from commonack import DatagramError, RootKey
from commonack.files.keyfile import format_key
from commonack.ids import format_device
from commonack.keys import DeviceCipher, Mac
from commonack.schemes import SCHEMES, decode_payload
from commonack.wire import control, downlink, uplink
from commonack.wire.control import open_announcement, seal_announcement
from commonack.wire.frame import open_frame, seal_frame, segment_of
from commonack_device.core.mailbox import Mailbox
from conformance.generator.downlinks import downlinks
from tests.support import DOWNLINKS, VECTOR_FILES, VECTORS

KEY = RootKey(bytes.fromhex(VECTORS["root_key"]))


def cipher_of(device):
    return DeviceCipher(KEY.for_device(device))


def read_uplink(data, vector):
    _, device, number, _ = uplink.read_uplink_header(data)
    round, (mask, empty, listens, confirms) = int(vector["round"], 16), uplink.read_question(data)
    payload = uplink.open_uplink(cipher_of(device), data, uplink.nonce_of(number, round))
    payload = None if empty else payload
    start = cipher_of(device), number, round
    if confirms is None:
        assert uplink.seal_uplink(*start, payload, mask, listens=listens) == data
    else:
        assert uplink.seal_confirmation(*start, confirms) == data
    assert listens == (vector in VECTORS["listening_uplinks"])
    found = {"device": format_device(device), "number": f"{number:016x}", "mask": f"{mask:08x}"}
    found["confirms"] = confirms and downlink.format_id(confirms)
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


def answered_uplink(vector):
    return cipher_of(int(vector["device"], 16)), int(vector["number"], 16), int(vector["round"], 16)


def read_notice(data, vector):
    cipher, number, round = answered_uplink(vector)
    notice = cipher.notice(uplink.nonce_of(number, round))
    ack = decode_payload(*open_frame(Mac(KEY.group), data, 8))
    return {"notice": notice.hex(), "told": notice in ack}


def read_message(data, vector):
    cipher, number, round = answered_uplink(vector)
    mailbox, group = Mailbox(cipher, max_tx=5), Mac(KEY.group)
    mailbox.note_listening(number, round, now=0)
    device, id, payload = mailbox.take(downlink.read_downlink(group, data), now=1, period=1)
    ccm = cipher.downlink_ccm()
    assert downlink.seal_downlink(ccm, group, device, number, round, id, payload) == data
    return {"device": format_device(device), "id": downlink.format_id(id), "payload": payload.hex()}


READERS = {
    "uplinks": read_uplink,
    "requests": read_request,
    "frames": read_frame,
    "announcements": read_announcement,
    "listening_uplinks": read_uplink,
    "notices": read_notice,
    "messages": read_message,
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


def test_the_downlink_keys_derive_from_the_token_keys():
    for entry in DOWNLINKS["devices"]:
        ccm, nonce = cipher_of(int(entry["device"], 16)).downlink_ccm(), bytes(13)
        sealed = AESCCM(bytes.fromhex(entry["downlink_key"]), 8).encrypt(nonce, b"x", None)
        assert ccm.decrypt(nonce, sealed, None) == b"x"


@pytest.mark.parametrize("vector", VECTORS["path_challenges"], ids=lambda vector: vector["name"])
def test_only_a_path_challenge_gets_a_response(vector):
    data = bytes.fromhex(vector["hex"])
    response = control.path_response_to(data)
    assert (response and response.hex()) == vector["response"]
    if response:
        assert control.pack_path_challenge(control.read_path_response(response)) == data


def test_the_file_of_downlinks_is_what_its_generator_writes():
    assert VECTOR_FILES[3].read_text() == downlinks()


def test_every_scheme_and_result_has_a_vector():
    frames = [vector for vector in VECTORS["frames"] if vector["verdict"] == "ok"]
    found = {(vector["scheme"], test["result"]) for vector in frames for test in vector["tests"]}
    for name, scheme in SCHEMES.items():
        results = ["hit", "miss", "other_segment"] + (["gap"] if scheme.keyed else [])
        assert {(name, result) for result in results} <= found
