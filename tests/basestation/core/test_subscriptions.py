"""Who gets frames by unicast, and what anyone else can make a station send."""

import pytest

from commonack import DatagramError
from commonack.keys import DeviceCipher
from commonack.wire.control import read_challenge, seal_request
from commonack_basestation.core import subscriptions
from commonack_basestation.core.subscriptions import Subscriptions
from tests.support import KEY, OTHER_KEY

AGENT, VICTIM = ("192.0.2.1", 4000), ("192.0.2.2", 53)


def request(cookie=bytes(13), device=7, key=KEY):
    return seal_request(DeviceCipher(key.for_device(device)), cookie)


def subscribe(table, source=AGENT, now=0, device=7):
    """Returns the request that did it."""
    answer = request(read_challenge(table.receive(request(device=device), source, now)), device)
    assert table.receive(answer, source, now) is None
    return answer


def refusal(table, *arguments):
    with pytest.raises(DatagramError) as error:
        table.receive(*arguments)
    return error.value.reason


@pytest.fixture
def table():
    return Subscriptions(KEY, bytes(16), 0)


def test_a_subscription_expires_unless_it_is_renewed(table):
    subscribe(table)
    assert table.addresses(14.9) == [AGENT]
    subscribe(table, now=10)
    assert (table.addresses(24.9), table.addresses(25)) == ([AGENT], [])


def test_a_replayed_answer_does_not_prolong_or_revive_it(table):
    answer = subscribe(table)
    table.receive(answer, AGENT, 14)
    assert table.addresses(15) == []
    assert refusal(table, answer, AGENT, 15) == "stale"


def test_a_request_needs_a_devices_key(table):
    assert refusal(table, request(key=OTHER_KEY), AGENT, 0) == "bad_tag"
    assert refusal(table, request()[:-1], AGENT, 0) == "malformed"
    damaged = (int.from_bytes(request()) ^ 1 << bit for bit in range(8 * 29))
    assert {refusal(table, number.to_bytes(30), AGENT, 0) for number in damaged} == {"bad_tag"}


@pytest.mark.parametrize("victim", [VICTIM, (AGENT[0], 53)])
def test_even_an_insider_cannot_subscribe_an_address_at_which_it_does_not_receive(table, victim):
    own_answer = subscribe(table)
    for forged in (own_answer, request(bytes(5) + b"guessed!")):
        assert refusal(table, forged, victim, 1) == "stale"
    assert table.addresses(1) == [AGENT]


def test_a_forged_source_gets_fewer_bytes_than_were_sent_and_few_a_second(table):
    for second in (0, 1):
        challenges = []
        for port in range(1000):
            try:
                challenges.append(table.receive(request(), (VICTIM[0], port), second))
            except DatagramError as error:
                challenges.append(error.reason)
        assert challenges[64:] == ["throttled"] * 936
        assert max(map(len, challenges[:64])) < len(request()) / 2
    assert table.addresses(1) == []


def test_renewals_of_many_agents_behind_one_address_are_not_throttled(table):
    for now in (None, 10):
        for n in range(300):
            subscribe(table, (AGENT[0], n), now or n / 60, device=n)
    assert len(table.addresses(20)) == 300


def test_a_device_has_one_subscription_and_an_address_one_copy(table):
    old = subscribe(table, VICTIM)
    subscribe(table, AGENT, now=1)
    subscribe(table, AGENT, now=1, device=8)
    assert refusal(table, old, VICTIM, 2) == "stale"
    assert table.addresses(2) == [AGENT]


def test_a_cookie_is_worthless_to_a_restarted_station(table):
    restarted = Subscriptions(KEY, bytes(range(16)), 0)
    assert refusal(restarted, subscribe(table), AGENT, 0) == "stale"


def test_a_full_table_refuses_newcomers_and_keeps_its_subscribers(table, monkeypatch):
    monkeypatch.setattr(subscriptions, "MAX_SUBSCRIBERS", 1)
    subscribe(table)
    with pytest.raises(DatagramError, match="too many subscribers"):
        subscribe(table, VICTIM, device=8)
    subscribe(table, now=10)
    assert table.addresses(20) == [AGENT]
