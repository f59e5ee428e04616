"""The stand-in forwarder does what Semtech's was seen to do, so the other tests can rely on it."""

import base64
import json

import pytest

from tests.relay.gateway.forwarder import Forwarder


def request(size=20, **fields):
    txpk = {"freq": 869.525, "rfch": 0, "modu": "LORA", "datr": "SF7BW125", "codr": "4/5"}
    txpk |= {"size": size, "data": base64.b64encode(bytes(size)).decode()} | fields
    return (
        b"\2ab\3" + json.dumps({"txpk": {k: v for k, v in txpk.items() if v is not None}}).encode()
    )


@pytest.mark.parametrize(
    ("requests", "answers", "starts"),
    [
        ([request(imme=True)], ["NONE"], [0.08]),
        ([request(255, imme=True)] * 3, ["NONE"] * 3, [0.08, 0.5616, 1.0432]),
        ([request(tmst=1_020_000)], ["TOO_LATE"], []),
        ([request(tmst=1_043_000)], ["NONE"], [0.043]),
        ([request(tmst=900_000), request(tmst=601_000_000)], ["TOO_EARLY"] * 2, []),
        ([request(tmst=2_000_000), request(tmst=2_030_000)], ["NONE", "COLLISION_PACKET"], [1]),
        ([request(imme=True, freq=915.0)], ["TX_FREQ"], []),
        ([request(imme=True, powe=30)], ["TX_POWER"], [0.08]),
        ([request(256, imme=True)], ["NONE"], []),
        ([request(imme=True, codr=None)], [], []),
    ],
)
def test_it_answers_and_sends_as_the_real_one(requests, answers, starts):
    forwarder = Forwarder("00" * 8, tmst=1_000_000)
    for one in requests:
        forwarder.receive(one, 0)
    assert forwarder.answers == answers
    assert [sent.start for sent in forwarder.sent] == pytest.approx(starts, abs=1e-4)
