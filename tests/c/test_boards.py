"""The conformance vectors on an emulated Cortex-M0 and AVR, and here under the sanitizers."""

import pytest

from commonack.ids import split_number
from commonack.keys import DeviceCipher, Mac
from commonack.wire.downlink import seal_downlink
from commonack.wire.uplink import nonce_of, seal_confirmation, seal_uplink
from tests.c.building import in_qemu
from tests.c.calls import Calls
from tests.c.puppet import VERDICTS
from tests.scripts import SCRIPTS, assert_follows, events_of
from tests.support import KEY, VECTORS, frame

OUTCOMES = ["acked", "max_tx", "unconfirmed"]
DEVICE = "0000002a"
# A script's clock wraps after 1.2 seconds, which is inside its first window.
START_MS = 2**32 - 1200


@pytest.fixture(params=["host", "cortex-m0", "avr"])
def board(request, build):
    """The command that runs calls.c there."""
    if request.param == "host":
        return [build("calls")]
    if request.param == "avr":
        return [build("run-avr"), "atmega1284p", build("calls-avr.elf")]
    return in_qemu(build("calls-m0.elf"))


@pytest.fixture
def calls():
    calls = Calls()
    calls.become(DEVICE)
    return calls


def valid(kind):
    return [vector for vector in VECTORS[kind] if vector["verdict"] == "ok"]


def test_a_board_makes_the_vectors_uplinks_and_requests(board, calls):
    made = []
    for v in valid("uplinks"):
        calls.become(v["device"])
        payload = v["payload"] is None, v["payload"] or ""
        made.append(calls.ask("U", v["number"], v["round"], v["mask"], *payload))
    for v in valid("requests"):
        calls.become(v["device"])
        made.append(calls.ask("Q", v["cookie"]))
    calls.run(board)
    assert [answer.words for answer in made] == [
        [vector["hex"]] for vector in valid("uplinks") + valid("requests")
    ]


def test_a_board_reads_the_vectors_frames(board, calls):
    asked = []
    for vector in VECTORS["frames"]:
        calls.ask("D", vector["hex"])
        for test in vector.get("tests") or [{"device": DEVICE, "number": bytes(8)}]:
            calls.become(test["device"])
            asked.append(
                (vector, test, calls.ask("F", vector["accept_short_tags"], test["number"]))
            )
    calls.run(board)
    for vector, test, answer in asked:
        verdict, *values = answer.numbers
        wanted = "other_segment" if test.get("result") == "other_segment" else vector["verdict"]
        wanted = "unsupported" if vector.get("scheme") == "enum" else wanted
        assert VERDICTS[verdict] == wanted, vector["name"]
        if wanted == "ok":
            *header, mantissa, shift, hit, gap = values
            assert header == [int(vector["round"], 16), vector["k"], vector["round_ms"]]
            rate = vector["false_positive_rate"]
            assert rate * (1 - 1e-7) <= mantissa * 2.0**-shift <= rate * 1.002, vector["name"]
            assert test["result"] == ("hit" if hit else "gap" if gap else "miss"), vector["name"]
    assert len(asked) > 400


def test_a_board_reads_the_vectors_announcements(board, calls):
    answers = [calls.ask("D", v["hex"]) and calls.ask("A") for v in VECTORS["announcements"]]
    calls.run(board)
    for vector, answer in zip(VECTORS["announcements"], answers, strict=True):
        verdict, round, steps = answer.numbers
        assert VERDICTS[verdict] == vector["verdict"]
        if vector["verdict"] == "ok":
            assert (round, steps / 2**16) == (int(vector["round"], 16), vector["probability"])


@pytest.mark.parametrize("device", [42, 0x70B3D57ED0000001])
def test_a_board_polls_for_a_message_and_confirms_it(board, calls, device):
    cipher, payload = DeviceCipher(KEY.for_device(device)), bytes(range(200)) * 6
    number, round, id = 0xF102030405 << 24, 0xF1_2233_F455, 0xF1E2D3C4
    nonce = nonce_of(number, round)
    message = seal_downlink(
        cipher.downlink_ccm(), Mac(KEY.group), device, number, round, id, payload
    )

    def hear(datagram):
        calls.ask("D", datagram)
        return calls.ask("R")

    calls.become(f"{device:x}")
    calls.ask("I", 5, 0, bytes(4), "f102030405", "9e3779b9")
    calls.ask("P")
    hear(frame(round - 1))
    poll = calls.ask("W", (1000).to_bytes(4))
    hear(frame(round, [cipher.gap_token(nonce), cipher.notice(nonce)], scheme="ribbon"))
    answers = [hear(message[:-5] + bytes(5)), hear(message), hear(message)]
    confirmation = calls.ask("W", (2000).to_bytes(4))
    calls.run(board)
    assert [VERDICTS[answer.numbers[0]] for answer in answers] == ["bad_tag", "ok", "stale"]
    assert [answer.events for answer in answers] == [[], [["M", f"{id:016x}", payload.hex()]], []]
    assert [bytes.fromhex(event[2]) for event in poll.events + confirmation.events] == [
        seal_uplink(cipher, number, round, None, listens=True),
        seal_confirmation(cipher, number, round + 1, id),
    ]


def ask_for(calls, script, seed):
    """For each event, the answers to the wait before it and to the event itself."""

    def clock(time_ms):
        return ((START_MS + time_ms) % 2**32).to_bytes(4)

    settings = script["max_tx"], script["confirm_bits"] or 0
    calls.ask("I", *settings, clock(0), script["boot"], seed.to_bytes(4))
    for step in events_of(script):
        wait = calls.ask("W", clock(step["time_ms"]))
        if "frame" in step:
            calls.ask("D", step["frame"])
        yield wait, calls.ask("R") if "frame" in step else calls.ask("M", step["message"])


def test_a_board_follows_the_scripts(board, calls):
    seeds = [0x9E3779B9, 0x7F4A7C15]
    plays = [(s, list(ask_for(calls, s, seed))) for s in SCRIPTS.values() for seed in seeds]
    calls.run(board)
    for script, answers in plays:
        uplinks, results = [], []
        for wait, event in answers:
            lines = [(kind, int(a, 16), b) for kind, a, b in wait.events + event.events]
            uplinks += [((time - START_MS) % 2**32, data) for k, time, data in lines if k == "U"]
            settled = [(split_number(n)[1], OUTCOMES[int(how)]) for k, n, how in lines if k == "S"]
            results.append((VERDICTS[event.numbers[0]] if event.words else None, settled))
        assert_follows(script, uplinks, results)
