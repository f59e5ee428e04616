"""What docs/security.md promises against a holder of the group key, replays and restarts."""

import asyncio
import random
import socket
from contextlib import closing

import pytest

from commonack.keys import DeviceCipher, DeviceKey
from commonack.net import addresses
from commonack.wire.uplink import nonce_of, read_uplink_header
from commonack_basestation.delivery.store.store import Store
from commonack_device import DeviceConfig, connect
from commonack_device.traffic.sources import Poisson
from tests.support import (
    HASHING,
    KEY,
    assert_binomial,
    both_steps,
    frame,
    keep_all,
    keeping_in,
    new_fleet,
    new_station,
    poll_until,
)

# The most tokens that keep each scheme's frame of 256 bits within the cap on ε_fp.
FULLEST = {"ribbon": 100, "le": 128, "bloom": 64, "hash": 32}


def forge(scheme, round, uplinks):
    """An insider's best: it has the group key, its own device's keys and every uplink."""
    own, tokens = KEY.for_device(9999), []
    for uplink in uplinks:
        _, device, number, _ = read_uplink_header(uplink)
        cipher = DeviceCipher(DeviceKey(device, own.uplink, own.token, own.group))
        tokens.append(cipher.token(nonce_of(number, round)))
    tokens += [bytes([n]) for n in range(FULLEST[scheme] - len(tokens))]
    return frame(round, tokens, scheme=scheme)


def under_attack(scheme, rounds, messages, **settings):
    """The outcomes of 20 devices that hear nothing but forgeries."""
    fleet = new_fleet(**settings)
    for device in range(20):
        for _ in range(messages):
            fleet.submit(device, b"x", 0)
    for round in range(rounds):
        uplinks = [uplink for _, uplink in poll_until(fleet, round)]
        fleet.receive(forge(scheme, round, uplinks), round)
    assert not fleet.incidents
    return fleet.take_outcomes()


@pytest.mark.parametrize(
    ("scheme", "chance"),
    [("ribbon", 0.18), ("le", 0.25), ("bloom", 0.147), ("hash", 0.118)],
)
def test_an_insider_forges_an_ack_with_the_chance_of_a_false_positive(scheme, chance):
    outcomes = under_attack(scheme, 101, 100, max_tx=1)
    assert_binomial(sum(outcome.acked for outcome in outcomes), 2000, chance, slack=0.02)


@pytest.mark.parametrize("scheme", HASHING)
def test_under_repair_an_insider_gets_no_message_acked_however_long_it_tries(scheme):
    outcomes = under_attack(scheme, 400, 10, repair=True)
    assert len(outcomes) > 100
    assert not any(outcome.acked for outcome in outcomes)


@pytest.mark.parametrize("scheme", ["concat", "enum"])
@pytest.mark.parametrize(
    ("jammed", "keyed_only", "fooled"), [(0, False, 0), (6, False, 0), (7, False, 1), (7, True, 0)]
)
def test_an_insider_cannot_switch_a_device_to_a_list_that_names_it(
    scheme, jammed, keyed_only, fooled
):
    fleet = new_fleet(max_tx=20, keyed_only=keyed_only)
    fleet.receive(frame(99), 0)
    fleet.submit(7, b"x", 0)
    poll_until(fleet, jammed + 1)
    fleet.receive(frame(100 + jammed, [7], scheme=scheme), jammed + 1)
    assert (len(fleet.take_outcomes()), fleet.incidents["unkeyed"]) == (fooled, not fooled)


@pytest.mark.parametrize("with_store", [False, True])
def test_replaying_every_uplink_in_every_round_delivers_nothing_twice(tmp_path, with_store):
    fleet = new_fleet(Poisson(devices=5, arrivals=1, rounds=40), repair=True)
    recorded, delivered, now = [], [], 0
    with closing(Store(tmp_path / "store.db")) as store:
        # The second start's rounds share the first's low 16 bits, which an uplink shows.
        for first_round in (100, 2**16 + 100, 2**39):
            station = new_station(first_round, now, with_store)
            for _ in range(25):
                now = station.deadline
                recorded += [uplink for _, uplink in poll_until(fleet, now)]
                for uplink in recorded * 2:
                    station.receive(uplink)
                closed = both_steps(station, now, keeping_in(store) if with_store else keep_all)
                station.frame_sent(now)
                fleet.receive(closed.frames[0], now)
                delivered += [(m.device, m.seq) for m in closed.messages]
    assert len(delivered) == len(set(delivered)) > 30


async def test_restarted_agents_repeat_no_nonce_even_with_one_seed_and_one_recorded_frame(group):
    loop, headers = asyncio.get_running_loop(), []
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as attacker:
        attacker.bind(("127.0.0.1", 0))
        attacker.setblocking(False)
        attacker.setsockopt(
            socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton("127.0.0.1")
        )
        station = "{}:{}".format(*attacker.getsockname())
        for _ in range(20):
            random.seed(1)
            config = DeviceConfig(max_tx=1, seed=1)
            async with connect(KEY.for_device(7), config, station=station, group=group) as agent:
                agent.send(b"x")
                attacker.sendto(frame(99, round_ms=50), addresses.resolve_group(group))
                headers.append(read_uplink_header(await loop.sock_recv(attacker, 99)))
    assert len({number for _, _, number, _ in headers}) == 20
