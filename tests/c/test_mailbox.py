"""Downlink messages to the C device, in virtual time, with datagrams from the Python wire code."""

import math
import random
from contextlib import ExitStack
from typing import NamedTuple

import pytest

from commonack.ids import split_number
from commonack.keys import DeviceCipher, Mac
from commonack.wire.downlink import seal_downlink
from commonack.wire.frame import segment_of
from commonack.wire.uplink import (
    Question,
    nonce_of,
    open_uplink,
    read_question,
    read_uplink_header,
    seal_confirmation,
    seal_uplink,
)
from commonack_device.core.outbox import Reason
from tests.c.puppet import Puppet
from tests.support import HASHING, KEY, announcement, frame

MAX_TX = 5
WIDE = 0x70B3D57ED0000001
POLL = Question(mask=0, empty=True, listens=True, confirms=None)
# A radio that takes 2 ms a byte, sleeps until 100 ms before a frame, and sends until 0.85 P.
SLEEPER = (2, 100, 0, 0, 85)


class Uplink(NamedTuple):
    time: float
    number: int
    round: int
    question: Question
    payload: bytes
    datagram: bytes


class Bench:
    """One C device, and a station whose every datagram the test chooses. Rounds last a second.

    Attributes:
        round: the round that is open. It closes at the next whole second.
        uplinks: all that the device has sent, each checked under its key.
    """

    def __init__(self, puppet, device, scheme):
        self.puppet, self.device, self.scheme = puppet, device, scheme
        self.cipher = DeviceCipher(KEY.for_device(device))
        self.now, self.round, self.uplinks = 0, 0x12_3456_FFFD, []
        self._closes_at = 1

    def wait(self, seconds):
        """Let time pass. Returns the uplinks of that time."""
        end, before = self.now + seconds, len(self.uplinks)
        while self.puppet.deadline < end:
            self.now = max(self.now, self.puppet.deadline)
            self.uplinks += map(self._read, self.puppet.poll(self.now))
        self.now = end
        return self.uplinks[before:]

    def _read(self, datagram):
        _, device, number, short_round = read_uplink_header(datagram)
        assert (device, short_round) == (self.device, self.round % 2**16)
        payload = open_uplink(self.cipher, datagram, nonce_of(number, self.round))
        return Uplink(self.now, number, self.round, read_question(datagram), payload, datagram)

    def uplink(self):
        """Wait until the round is nearly over. Returns its uplink, or None."""
        self.wait(max(self._closes_at - 0.1 - self.now, 0))
        last = self.uplinks[-1] if self.uplinks else None
        return last if last and last.time >= self._closes_at - 1 else None

    def close(self, *kinds, lost=False, **settings):
        """Close the round, with these kinds of token for its uplink, such as "notice"."""
        uplink = self.uplink()
        self.wait(self._closes_at - self.now)
        if self.scheme == "concat":
            items = [self.device] if "token" in kinds else []
        else:
            items = [getattr(self.cipher, k)(nonce_of(uplink.number, uplink.round)) for k in kinds]
        if not lost:
            self.hear(frame(self.round, items, scheme=self.scheme, **settings))
        self.round, self._closes_at = self.round + 1, self._closes_at + 1
        return uplink

    def rounds(self, count):
        """The uplinks of so many rounds, whose frames answer nothing."""
        return [uplink for _ in range(count) if (uplink := self.close())]

    def jump(self, round):
        """Restart the station at this round, after a silence in which the device must be idle."""
        assert self.wait(self._closes_at + 9 - self.now) == []
        self.round, self._closes_at = round, self._closes_at + 9
        self.close()

    def hear(self, datagram):
        self.puppet.receive(datagram, self.now)
        return self.puppet.verdict

    def submit(self, payload=b"reading"):
        return self.puppet.submit(self.device, payload, self.now)

    def ask(self):
        self.puppet.ask(self.now)

    def told_poll(self):
        self.ask()
        return self.close("gap_token", "notice")

    def message(self, uplink, id=7, payload=b"open", device=None):
        device = device or self.device
        ccm = DeviceCipher(KEY.for_device(device)).downlink_ccm()
        return seal_downlink(ccm, Mac(KEY.group), device, uplink.number, uplink.round, id, payload)


@pytest.fixture
def new_bench(build):
    """Makes a bench whose device has heard one frame."""
    with ExitStack() as processes:

        def new_bench(device=42, scheme="ribbon", *, on=True, seed=1, **settings):
            usual = {"repair": False, "max_tx": MAX_TX, "confirm_after": 0, "backoff": False}
            puppet = Puppet(build("puppet"), device, random.Random(seed), **usual | settings)
            processes.enter_context(puppet.process)
            if on:
                puppet.use_downlinks(0)
            bench = Bench(puppet, device, scheme)
            bench.close()
            return bench

        yield new_bench


@pytest.fixture
def bench(new_bench):
    return new_bench()


def confirmed(uplinks):
    return [uplink.question.confirms for uplink in uplinks]


@pytest.mark.parametrize("device", [42, WIDE])
@pytest.mark.parametrize("scheme", [*HASHING, "concat"])
def test_a_message_answers_an_uplink_and_is_confirmed_once(new_bench, device, scheme):
    bench = new_bench(device, scheme)
    number = bench.submit()
    sent = bench.close("token", "notice")
    assert sent.datagram == seal_uplink(bench.cipher, number, sent.round, b"reading", listens=True)
    assert bench.hear(bench.message(sent, 0xF1020304)) == "ok"
    assert bench.puppet.received == [(0xF1020304, b"open")]

    sent = bench.close("token")
    assert sent.datagram == seal_confirmation(bench.cipher, number + 1, sent.round, 0xF1020304)
    assert bench.rounds(3) == []
    assert bench.puppet.deadline == math.inf
    assert [outcome.acked for outcome in bench.puppet.take_outcomes()] == [True]


@pytest.mark.parametrize("device", [42, WIDE])
@pytest.mark.parametrize("scheme", [*HASHING, "concat"])
def test_a_poll_has_the_next_number_and_ends_when_it_is_answered(new_bench, device, scheme):
    bench = new_bench(device, scheme)
    bench.ask()
    sent = bench.close("gap_token")
    assert bench.rounds(3) == []
    assert sent.datagram == seal_uplink(
        bench.cipher, bench.submit(), sent.round, None, listens=True
    )


def test_until_it_is_turned_on_nothing_listens_or_polls(new_bench):
    bench = new_bench(on=False)
    bench.ask()
    assert bench.rounds(2) == []
    number = bench.submit()
    sent = bench.close("token", "notice")
    assert sent.datagram == seal_uplink(bench.cipher, number, sent.round, b"reading")
    assert bench.puppet.deadline == math.inf
    assert bench.hear(bench.message(sent)) != "ok"
    assert bench.puppet.received == []


@pytest.mark.parametrize("size", [0, 1, 15, 16, 17, 32, 1200])
def test_a_payload_of_any_size_arrives(bench, size):
    payload = random.Random(size).randbytes(size)
    bench.hear(bench.message(bench.told_poll(), payload=payload))
    assert bench.puppet.received == [(7, payload)]


def test_a_message_that_is_longer_than_the_buffer_is_discarded(bench):
    bench.puppet.use_downlinks(bench.now, buffer_size=4)
    sent = bench.told_poll()
    assert bench.hear(bench.message(sent, payload=b"12345")) == "unsupported"
    assert bench.hear(bench.message(sent, payload=b"1234")) == "ok"
    assert bench.puppet.received == [(7, b"1234")]


@pytest.mark.parametrize("device", [42, WIDE])
def test_a_changed_or_cut_message_changes_no_state(new_bench, device):
    """The puppet also aborts if a refused message leaves plaintext in its buffer."""
    bench = new_bench(device)
    good = bench.message(bench.told_poll())
    verdicts = []
    # A device doesn't check the relay tag, which is the last four bytes.
    for bit in range(8 * (len(good) - 4)):
        changed = bytearray(good)
        changed[bit // 8] ^= 1 << bit % 8
        verdicts.append(bench.hear(bytes(changed)))
    assert set(verdicts[-8 * 16 :]) == {"bad_tag"}
    verdicts += [bench.hear(good[:size]) for size in range(len(good))]
    assert "ok" not in verdicts
    assert bench.puppet.received == []
    assert bench.hear(good) == "ok"


def test_a_message_for_another_device_or_out_of_range_is_discarded(bench):
    sent = bench.told_poll()
    good, others = bench.message(sent), bench.message(sent, device=43)
    assert bench.hear(others) == "foreign"
    assert bench.hear(bench.message(sent, device=2**32 + 42)) == "foreign"
    assert bench.hear(good[:5] + others[5:]) == "bad_tag"
    assert bench.hear(b"\x78" + bytes(4) + good[1:]) == "malformed"
    assert bench.hear(bench.message(sent, id=0)) == "malformed"
    assert bench.hear(bench.message(sent, payload=bytes(1201))) == "malformed"
    assert bench.puppet.received == []


def test_a_replay_does_nothing_even_after_a_restart(new_bench):
    bench = new_bench()
    message = bench.message(bench.told_poll())
    assert [bench.hear(message), bench.hear(message)] == ["ok", "stale"]
    bench.close("token")
    assert bench.hear(message) == "stale"
    assert bench.rounds(2) == []

    restarted = new_bench(seed=2)
    restarted.told_poll()
    assert restarted.hear(message) == "bad_tag"
    assert (len(bench.puppet.received), restarted.puppet.received) == (1, [])


@pytest.mark.parametrize(("order", "taken"), [((0, 1), [1, 2]), ((1, 0), [2])])
def test_an_answer_is_not_taken_after_that_of_a_later_uplink(bench, order, taken):
    bench.ask()
    uplinks = bench.close(), bench.uplink()
    for index in order:
        bench.hear(bench.message(uplinks[index], id=index + 1))
    assert [id for id, _ in bench.puppet.received] == taken


def test_only_the_last_two_listening_uplinks_can_be_answered(new_bench):
    # The third uplink must leave within 2 P of the first, or the first's age would refuse it.
    for seed in range(20):
        bench = new_bench(seed=seed)
        bench.ask()
        first, second = bench.rounds(2)
        bench.wait(first.time + 1.99 - bench.now)
        if len(bench.uplinks) == 3:
            break
    assert len(bench.uplinks) == 3
    assert [bench.hear(bench.message(sent)) for sent in (first, second)] == ["stale", "ok"]


@pytest.mark.parametrize(("delay", "verdict"), [(1.995, "ok"), (2.005, "stale")])
def test_a_message_is_taken_for_two_rounds(bench, delay, verdict):
    bench.ask()
    sent = bench.close("gap_token")
    bench.close()
    bench.wait(sent.time + delay - bench.now)
    assert bench.hear(bench.message(sent)) == verdict


def test_an_old_message_is_not_fresh_again_when_the_clock_has_wrapped(bench):
    bench.ask()
    sent = bench.close("gap_token")
    bench.rounds(3)
    bench.wait(sent.time + 2**32 / 1000 + 0.5 - bench.now)
    assert bench.hear(bench.message(sent)) == "stale"


def test_a_message_may_overtake_its_frame(bench):
    bench.submit()
    assert bench.hear(bench.message(bench.uplink())) == "ok"
    bench.close("token")
    assert [outcome.acked for outcome in bench.puppet.take_outcomes()] == [True]
    assert confirmed(bench.rounds(8)) == [7] * MAX_TX


def test_a_declined_message_is_not_confirmed_and_is_offered_again(bench):
    bench.puppet.use_downlinks(bench.now, keeps=False)
    message = bench.message(bench.told_poll())
    assert [bench.hear(message), bench.hear(message)] == ["ok", "stale"]
    assert bench.rounds(3) == []

    bench.puppet.use_downlinks(bench.now, keeps=True)
    bench.hear(bench.message(bench.told_poll()))
    assert bench.puppet.received == [(7, b"open")] * 2
    assert confirmed([bench.close("token")]) == [7]


def test_after_lost_confirmations_the_same_id_is_only_confirmed_again(bench):
    bench.hear(bench.message(bench.told_poll()))
    lost = [bench.close(lost=True), bench.close(lost=True), *bench.rounds(6)]
    assert confirmed(lost) == [7] * MAX_TX

    again = bench.told_poll()
    assert again.question == POLL
    assert bench.hear(bench.message(again)) == "ok"
    assert confirmed([bench.close("token")]) == [7]
    assert bench.puppet.received == [(7, b"open")]


def test_each_confirmation_fetches_the_next_message(bench):
    sent = bench.told_poll()
    for id in (1, 2, 3, 4, 5, 6, 7, 1):
        bench.hear(bench.message(sent, id))
        sent = bench.close("token", "notice")
        assert sent.question.confirms == id
    assert [id for id, _ in bench.puppet.received] == [1, 2, 3, 4, 5, 6, 7, 1]


def test_a_device_that_was_told_and_missed_the_message_polls_up_to_l_times_in_all(bench):
    bench.hear(bench.message(bench.told_poll()))
    bench.close("token", "notice")
    polls = [bench.close("gap_token", "notice") for _ in range(MAX_TX - 1)]
    assert [poll.question for poll in polls] == [POLL] * (MAX_TX - 1)
    assert bench.rounds(3) == []


def test_a_false_notice_costs_a_poll_one_repeat_and_a_message_nothing(bench):
    bench.told_poll()
    assert bench.close("gap_token").question == POLL
    bench.submit()
    bench.close("token", "notice")
    assert bench.rounds(3) == []


def test_a_frame_over_the_cap_answers_no_confirmation(bench):
    bench.hear(bench.message(bench.told_poll()))
    sent = bench.uplink()
    tokens = [bench.cipher.token(nonce_of(sent.number, sent.round))]
    tokens += [bytes([n]) * 16 for n in range(7)]
    bench.close(lost=True)
    assert bench.hear(frame(sent.round, tokens, bits=8)) == "ok"
    assert confirmed([bench.uplink()]) == [7]


def test_only_its_own_segment_answers_a_confirmation(bench):
    bench.hear(bench.message(bench.told_poll()))
    bench.close("token", place=(1 - segment_of(42, bench.round, 2), 2))
    assert confirmed([bench.close("token", place=(segment_of(42, bench.round, 2), 2))]) == [7]
    assert bench.rounds(2) == []


def test_a_message_of_its_own_asks_in_a_polls_place(bench):
    bench.ask()
    bench.submit()
    assert bench.close("token").payload == b"reading"
    assert bench.rounds(3) == []


@pytest.mark.parametrize("backoff", [False, True])
def test_a_confirmation_goes_ahead_of_its_own_messages(new_bench, backoff):
    bench = new_bench(backoff=backoff)
    first, second = bench.submit(b"first"), bench.submit(b"second")
    for _ in range(3):
        while not (sent := bench.close()):
            continue
    bench.hear(bench.message(sent))
    sent = bench.close("token")
    assert (sent.question.confirms, sent.number) == (7, second)
    assert bench.puppet.take_outcomes() == []
    # The confirmation was none of the first message's transmissions.
    numbers = [sent.number for sent in bench.rounds(700 if backoff else 5)]
    assert numbers[:3] == [first, first, second]


def test_under_repair_the_mask_is_padded_and_polls_leave_held_messages_alone(new_bench):
    bench = new_bench(repair=True, confirm_after=20)
    first = bench.submit()
    bench.close("token", bits=8)
    bench.submit()
    sent = bench.close("token", "notice", bits=16)
    assert sent.datagram == seal_uplink(
        bench.cipher, first + 1, sent.round, b"reading", 1, listens=True
    )
    bench.hear(bench.message(sent))
    confirmation = bench.close("token")
    bench.ask()
    poll = bench.close("gap_token")
    assert (confirmation.number, poll.number, poll.question) == (first + 2, first + 2, POLL)
    assert bench.puppet.take_outcomes() == []

    while not (sent := bench.uplink()):
        bench.close()
    assert sent.datagram == seal_uplink(bench.cipher, first + 1, sent.round, None, 1)
    bench.close("token")
    assert [outcome.acked for outcome in bench.puppet.take_outcomes()] == [True, True]


def test_polls_and_confirmations_obey_barring(bench):
    bench.hear(bench.message(bench.told_poll()))
    for confirms in (7, None):
        bench.hear(announcement(bench.round - 1, 2**-16))
        bench.ask()
        assert bench.rounds(16) == []
        assert bench.close("token", "gap_token").question.confirms == confirms


def test_a_number_that_polls_used_in_a_forgotten_span_is_skipped(bench):
    first_round = bench.round
    for start in (2**30, 2**31, first_round - 1):
        bench.ask()
        polled = bench.close("gap_token").number
        bench.jump(start)
    bench.submit()
    # The first round is still remembered, and the uplink after it makes room for a fourth span.
    assert bench.close() is None
    assert bench.close("token").number == polled + 1
    (outcome,) = bench.puppet.take_outcomes()
    assert (outcome.acked, outcome.seq) == (True, split_number(polled + 1)[1])


def test_a_message_that_shares_a_forgotten_polls_number_is_given_up(new_bench):
    bench = new_bench()
    for start in (2**30, 2**31):
        bench.ask()
        polled = bench.close("gap_token").number
        bench.jump(start)
    bench.submit(b"first")
    bench.submit(b"second")
    bench.close(lost=True)
    bench.uplink()
    bench.round = 2**32
    bench.close()
    sent = bench.uplink()
    assert (sent.number, sent.payload) == (polled + 1, b"second")
    assert [outcome.reason for outcome in bench.puppet.take_outcomes()] == [Reason.UNCONFIRMED]


@pytest.mark.parametrize("seed", range(6))
def test_no_nonce_repeats_while_the_rounds_jump_back_and_forth(new_bench, seed):
    rng = random.Random(seed)
    bench = new_bench(seed=seed, repair=seed % 2, max_tx=30)
    starts, submitted = [n * 2**30 for n in range(1, 7)], 0
    for _ in range(150):
        if rng.random() < 0.1:
            bench.submit()
            submitted += 1
        # The device keeps sending by its own clock through the silence before a jump.
        for _ in range(9):
            bench.close(lost=True)
        bench.uplink()
        bench.round = rng.choice(starts) + rng.randrange(40)
        bench.close(lost=True)
        bench.hear(frame(bench.round - 1))
        bench.ask()
        for _ in range(rng.randrange(1, 4)):
            if sent := bench.uplink():
                bench.close(*rng.sample(["token", "gap_token", "notice"], 2), bits=16)
                if rng.random() < 0.3:
                    bench.hear(bench.message(sent, rng.randrange(1, 4)))
            else:
                bench.close()
    nonces = [(sent.number, sent.round) for sent in bench.uplinks]
    assert len(set(nonces)) == len(nonces) > 300
    assert len({round for _, round in nonces}) < len(nonces) / 2
    outcomes = bench.puppet.take_outcomes()
    assert len({outcome.seq for outcome in outcomes}) == len(outcomes) >= submitted - 2


def listening_time(bench, seconds):
    """How long the receiver is on in so many seconds, going by what the library says."""
    end, total = bench.now + seconds, 0
    while bench.now < end:
        step, listens = min(bench.puppet.deadline + 1e-6, end) - bench.now, bench.puppet.listens
        total += step * listens
        bench.wait(step + 1e-9)
    return total


@pytest.mark.parametrize(
    ("scheme", "polls", "kinds", "seconds"),
    [
        ("ribbon", False, ["token"], 0),
        ("ribbon", False, ["token", "notice"], 0.5),
        ("ribbon", True, ["gap_token"], 0),
        ("ribbon", True, ["gap_token", "notice"], 0.5),
        ("concat", False, [], 0),
        ("concat", False, ["token"], 0.5),
        ("concat", True, [], 0.5),
    ],
)
def test_a_sleeping_device_listens_after_a_frame_only_if_told(
    new_bench, scheme, polls, kinds, seconds
):
    bench = new_bench(scheme=scheme, radio=SLEEPER, max_tx=1)
    assert not bench.puppet.listens
    if polls:
        bench.ask()
    else:
        bench.submit()
    assert listening_time(bench, 0.999) == pytest.approx(0.1 + 0.1, abs=0.005)
    bench.close(*kinds)
    assert listening_time(bench, 5) == pytest.approx(seconds, abs=0.005)
    assert (bench.puppet.deadline, len(bench.uplinks)) == (math.inf, 1)


def test_a_sleeping_device_turns_its_receiver_off_once_the_message_has_come(new_bench):
    bench = new_bench(radio=SLEEPER)
    sent = bench.told_poll()
    assert listening_time(bench, 0.2) == pytest.approx(0.2, abs=0.005)
    bench.hear(bench.message(sent))
    assert listening_time(bench, 0.65) == 0
    while not bench.uplink():
        bench.close(lost=True)
    assert confirmed([bench.close("token")]) == [7]
    assert listening_time(bench, 5) == 0


@pytest.mark.parametrize("arrives", [False, True])
def test_a_radio_that_is_told_starts_no_uplink_until_the_message_or_half_a_round(
    new_bench, arrives
):
    bench, delays = new_bench(radio=SLEEPER, max_tx=1), []
    bench.submit()
    for id in range(1, 40):
        bench.submit()
        while not bench.uplink():
            bench.close(lost=True)
        sent, told_at = bench.close("token", "notice"), bench.now
        assert bench.wait(0.2) == []
        if arrives:
            bench.hear(bench.message(sent, id))
        while not bench.uplink():
            bench.close(lost=True)
        delays.append(bench.uplinks[-1].time - told_at)
    assert (min(delays) < 0.5) == arrives


def test_polls_count_towards_the_duty_cycle_and_a_longer_message_waits_its_turn(new_bench):
    # At 1%, a poll of 24 bytes adds 5.5 s to the debt, and a message of 324 bytes adds 74 s.
    bench = new_bench(radio=(2, 0, 0, 100, 85), max_tx=1)
    for _ in range(300):
        bench.ask()
        bench.close()
    bench.ask()
    bench.submit(bytes(300))
    bench.rounds(200)
    debt = time = 0
    for sent in bench.uplinks:
        debt = max(debt - (sent.time - time), 0) + 8 / 7 * 0.002 * len(sent.datagram) * 100
        time = sent.time
        assert debt <= 3600 / 7
    assert debt > 400
    assert bytes(300) in [sent.payload for sent in bench.uplinks]
