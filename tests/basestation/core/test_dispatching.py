"""Downlink messages between the two cores and the queue, in virtual time."""

import pytest

from commonack import DatagramError
from commonack.keys import DeviceCipher
from commonack.schemes import SCHEMES
from commonack.wire.control import path_response_to, read_path_response
from commonack.wire.downlink import read_downlink
from commonack.wire.uplink import nonce_of, read_question, seal_confirmation, seal_uplink
from commonack_basestation.core.downlinks import MOST_IN_A_ROUND, ReturnPaths
from commonack_basestation.core.values import Outgoing, Progress, Wait
from commonack_basestation.downlinks.message import new_message
from commonack_basestation.downlinks.queue import queue_in_memory
from commonack_device.state import open_state
from tests.support import (
    KEY,
    ack_of,
    close_round,
    keep_all,
    new_fleet,
    new_station,
    poll_until,
    token,
    uplink,
)


def cipher(device):
    return DeviceCipher(KEY.for_device(device))


def listening(device, round, payload=b"x", number=0):
    return seal_uplink(cipher(device), number, round, payload, listens=True)


class Hub:
    """A station's core and its queue."""

    def __init__(self, **settings):
        self.core, self.queue = new_station(**settings), queue_in_memory()

    def send(self, device, payload=b"set", **options):
        return self.queue.add(new_message(device, payload, self.core.deadline, **options)).id

    def close(self, *datagrams):
        core, now = self.core, self.core.deadline
        for datagram in datagrams:
            core.receive(datagram)
        receipt = keep_all(core.end_round(now))
        heads, _ = self.queue.exchange(core.contacts(self.queue.waiting), now)
        closed = core.build_frames([receipt], heads=heads)
        core.frame_sent(now)
        sent = [Progress(message.id, Wait.UNCONFIRMED) for message in closed.downlinks]
        self.queue.note([*closed.held_back, *sent])
        return closed

    def play(self, agent, rounds, *, keeps=lambda ready: True, loses=lambda datagram: False):
        """Returns the payloads that the application was given, and all that the devices sent."""
        given, sent = [], []
        for _ in range(rounds):
            now = self.core.deadline
            uplinks = [datagram for _, datagram in poll_until(agent, now)]
            sent += uplinks
            closed = self.close(*(one for one in uplinks if not loses(one)))
            for datagram in [*closed.datagrams, *(one.datagram for one in closed.downlinks)]:
                if not loses(datagram):
                    agent.receive(datagram, now)
            for ready in agent.fleet.take_downlinks():
                given.append(ready.data)
                agent.fleet.settle_downlink(ready.device, now, kept=keeps(ready))
        return given, sent


def receiver(*polling, **settings):
    agent = new_fleet(**settings)
    agent.fleet.start_receiving(polling, 0)
    return agent


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("repair", [False, True])
@pytest.mark.parametrize("mtu", [1232, 60])
def test_one_poll_brings_a_whole_queue_in_order_at_one_message_a_round(scheme, repair, mtu):
    hub, wide = Hub(scheme=scheme, mtu=mtu), 2**40
    agent = receiver(wide, poll=1000, repair=repair)
    payloads = [b"%d" % n for n in range(5)]
    ids = [hub.send(wide, payload) for payload in payloads]
    given, sent = hub.play(agent, 8)
    assert given == payloads
    assert [(m.state, m.transmissions) for m in map(hub.queue.get, ids)] == [("delivered", 1)] * 5
    assert (len(sent), agent.finished) == (6, True)
    assert not hub.core.incidents + agent.incidents


def test_a_device_that_never_polls_gets_a_message_with_its_own_and_keeps_its_numbering():
    hub, agent = Hub(), receiver()
    id = hub.send(7)
    assert hub.play(agent, 5) == ([], [])
    assert hub.queue.get(id).reason == "no_uplink"
    for _ in range(2):
        agent.submit(7, b"reading", hub.core.deadline - 1)
    given, sent = hub.play(agent, 5)
    assert given == [b"set"]
    assert [read_question(one).confirms for one in sent] == [None, int(id, 16), None]
    assert [(outcome.seq, outcome.acked) for outcome in agent.take_outcomes()] == [
        (0, True),
        (1, True),
    ]


def test_a_declined_message_comes_again_and_holds_up_the_next():
    hub, agent, verdicts = Hub(), receiver(7, poll=2), iter([False, False, True, True])
    hub.send(7, b"first"), hub.send(7, b"second")
    given, _ = hub.play(agent, 12, keeps=lambda ready: next(verdicts))
    assert given == [b"first", b"first", b"first", b"second"]


def test_after_its_confirmations_are_lost_a_message_is_confirmed_again_but_not_given_again():
    hub, agent = Hub(), receiver(7, poll=10, max_tx=2)
    id = hub.send(7)
    given, _ = hub.play(agent, 8, loses=lambda datagram: datagram[0] == 0x5E)
    assert (given, hub.queue.get(id).state) == ([b"set"], "waiting")
    assert hub.play(agent, 10)[0] == []
    assert (hub.queue.get(id).state, hub.queue.get(id).transmissions) == ("delivered", 2)


def test_a_replayed_or_delayed_message_does_nothing():
    hub, agent, withheld = Hub(), receiver(7, poll=1000, max_tx=1), []
    hub.send(7)
    hub.play(agent, 4, loses=lambda one: one[0] == 0x68 and not withheld.append(one))
    agent.receive(*withheld, hub.core.deadline - 1)
    assert (agent.fleet.take_downlinks(), agent.incidents) == ([], {"stale": 1})

    restarted = receiver(7, poll=1000, seed=2)
    again = Hub()
    again.play(restarted, 2)
    restarted.receive(*withheld, again.core.deadline - 1)
    assert (restarted.fleet.take_downlinks(), restarted.incidents) == ([], {"bad_tag": 1})


def test_a_poll_and_the_next_message_never_share_a_round_even_if_the_clock_goes_back():
    agent = receiver(7, poll=1)
    _, polls = Hub().play(agent, 6)
    agent.fleet.stop_receiving()
    agent.submit(7, b"x", 20)
    rewound = Hub(now=20)
    _, later = rewound.play(agent, 12)
    assert len(polls) > 2
    assert agent.take_outcomes()[0].acked
    assert len({one[5:15] for one in polls + later}) == len(polls + later)


def test_a_resumed_message_avoids_the_rounds_in_which_polls_had_its_number(tmp_path):
    with open_state(tmp_path / "state") as state:
        agent = receiver(7, poll=1, journal=state)
        _, polls = Hub().play(agent, 6)
        agent.submit(7, b"x", 6)
    with open_state(tmp_path / "state") as state:
        agent = new_fleet(journal=state)
        _, later = Hub().play(agent, 12)
    assert {one[5:13] for one in polls} == {later[0][5:13]}
    assert agent.take_outcomes()[0].acked
    assert len({one[5:15] for one in polls + later}) == len(polls + later)


def test_with_no_message_for_it_a_listening_uplink_gets_the_frame_of_any_other():
    hub = Hub()
    hub.send(8)
    assert (
        hub.close(listening(7, 100)).frames
        == close_round(new_station(), uplink(7, 0, 100))[0].frames
    )


def test_a_device_that_does_not_listen_costs_the_downlink_nothing_and_the_status_says_so():
    hub = Hub()
    id = hub.send(7, expires_in=3)
    closed = hub.close(uplink(7, 0, 100))
    assert (closed.k, closed.downlinks, hub.queue.get(id).reason) == (1, [], "not_listening")
    [expired] = hub.queue.expire(3)
    assert (expired.state, expired.transmissions) == ("expired", 0)
    assert "doesn't listen" in expired.explanation


def test_a_notice_takes_no_acks_place_but_does_take_a_polls():
    hub = Hub(ack_bits=96, max_fp=1e-9)
    id = hub.send(0)
    closed = hub.close(*(listening(device, 100) for device in range(3)))
    assert all(token(device, 0, 100) in ack_of(closed) for device in range(3))
    assert (closed.downlinks, hub.queue.get(id).reason) == ([], "crowded")
    closed = hub.close(*(listening(device, 101, None, 1) for device in range(9)))
    assert cipher(0).notice(nonce_of(1, 101)) in ack_of(closed)
    assert (closed.k, closed.notices, closed.polls, closed.gaps) == (3, 1, 9, 0)


def test_a_round_has_a_limit_and_a_message_must_fit_the_mtu():
    hub, devices = Hub(mtu=100, ack_bits=16384), range(MOST_IN_A_ROUND + 10)
    ids = [hub.send(device, bytes(77 if device else 78)) for device in devices]
    closed = hub.close(*(listening(device, 100) for device in devices))
    assert len(closed.downlinks) == MOST_IN_A_ROUND
    assert {len(message.datagram) for message in closed.downlinks} == {100}
    assert [hub.queue.get(ids[n]).reason for n in (0, 1, -1)] == [
        "too_long",
        "unconfirmed",
        "crowded",
    ]


def test_a_message_that_nobody_confirms_is_sent_ever_more_rarely():
    hub = Hub()
    hub.send(7)
    sent = [n for n in range(300) if hub.close(listening(7, 100 + n, number=n)).downlinks]
    assert sent == [0, 1, 2, 4, 8, 16, 32, 64, 128, 192, 256]


def test_only_the_devices_own_confirmation_of_that_id_delivers_a_message():
    hub = Hub()
    id = int(hub.send(7), 16)
    hub.send(8)
    forged = bytearray(seal_confirmation(cipher(7), 1, 100, id ^ 1))
    forged[18] ^= 1
    hub.close(
        seal_confirmation(cipher(8), 0, 100, id),
        seal_confirmation(cipher(7), 0, 100, id ^ 1),
        bytes(forged),
    )
    assert [message.state for message in hub.queue.messages(7, ended=True)] == ["waiting"]
    closed = hub.close(seal_confirmation(cipher(7), 0, 101, id))
    assert [message.state for message in hub.queue.messages(7, ended=True)] == ["delivered"]
    assert token(7, 0, 101) in ack_of(closed)


def test_two_runs_that_answer_one_uplink_with_different_messages_use_different_nonces():
    sealed = []
    for payload in (b"\0" * 16, b"\xff" * 16):
        hub = Hub()
        hub.send(7, payload)
        [message] = hub.close(listening(7, 100)).downlinks
        sealed.append(int.from_bytes(read_downlink(None, message.datagram).datagram[11:27]))
    # Under one nonce, the ciphertexts would differ exactly as the payloads do.
    assert sealed[0] ^ sealed[1] != 2**128 - 1


def test_a_message_goes_only_to_an_address_that_has_returned_its_own_fresh_cookie():
    paths, here, victim = ReturnPaths(bytes(16)), ("192.0.2.1", 1), ("192.0.2.2", 1)
    ours, theirs = Outgoing(1, b"ours", here), Outgoing(2, b"theirs", victim)
    ready, challenges = paths.open_round([ours, theirs], (), 0)
    assert (ready, [(len(one), to) for one, to in challenges]) == ([], [(9, here), (9, victim)])
    own, other = (read_path_response(path_response_to(one)) for one, _ in challenges)
    with pytest.raises(DatagramError):
        paths.respond(own, victim, 0)
    assert (paths.respond(own, here, 0), paths.respond(own, here, 0)) == ([ours], [])

    assert paths.open_round([ours, theirs], (), 14)[0] == [ours]
    with pytest.raises(DatagramError):
        paths.respond(other, victim, 14)
    assert paths.open_round([ours, theirs], [victim], 15)[0] == [theirs]
