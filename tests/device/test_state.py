"""The state file, under a fleet and under an agent."""

import shutil
import sqlite3
from contextlib import closing

import pytest

from commonack import InputError, QueueFullError
from commonack.wire.uplink import read_uplink_header
from commonack_basestation import StationConfig, serve
from commonack_device import DeviceConfig, connect
from commonack_device.emulation import fleet as fleet_module
from commonack_device.emulation.messages import Saved
from commonack_device.state import open_state
from tests.support import KEY, frame, free_port, new_fleet, new_station, play_rounds, poll_until


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state.db"


def rows(path, query):
    with closing(sqlite3.connect(path)) as connection, connection:
        return connection.execute(query).fetchall()


def test_resumed_messages_keep_their_numbers_and_go_before_new_ones(path):
    station = new_station()
    with open_state(path) as state:
        fleet = new_fleet(seed=1, journal=state)
        for payload in (b"a", b"b"):
            fleet.submit(2**64 - 1, payload, 0)
        first = play_rounds(station, fleet, 2, lose_frames={1})
    with open_state(path) as state:
        fleet = new_fleet(seed=2, journal=state, repair=True)
        fleet.submit(2**64 - 1, b"c", 1)
        rest = play_rounds(station, fleet, 5)
    assert [(m.data, m.seq) for m in first + rest] == [(b"a", 0), (b"b", 1), (b"c", 0)]
    assert first[0].boot == rest[0].boot != rest[1].boot
    assert [outcome.acked for outcome in fleet.take_outcomes()] == [True] * 3


@pytest.mark.parametrize("heard", [99, 2**40 - 3])
def test_a_resumed_message_is_never_sent_in_a_round_that_it_may_have_been_sent_in(path, heard):
    rounds = []
    for start in range(3):
        with open_state(path) as state:
            fleet = new_fleet(seed=start, journal=state, max_tx=4)
            if not start:
                fleet.submit(7, b"x", 0)
            # Every start is shown the same recorded frame.
            fleet.receive(frame(heard), 0)
            rounds += [read_uplink_header(uplink)[3] for _, uplink in poll_until(fleet, 100)]
    assert rounds == [(heard + n) % 2**16 for n in range(1, 13)]


def test_the_file_shrinks_to_nothing_as_messages_are_forgotten(path):
    with open_state(path) as state:
        for number in range(50):
            state.accepted(Saved(7, number, b"x"))
            state.sending(1000 * number)
            state.forget([(7, number - 1)] if number else [])
            state.save(sync=False)
        assert len(rows(path, "SELECT * FROM rounds")) == 1
        state.forget([(7, 49)])
    assert rows(path, "SELECT id FROM messages UNION SELECT first FROM rounds") == []


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE messages SET device = 'door'",
        "UPDATE messages SET seq = -1",
        "UPDATE messages SET seq = 0",
        "UPDATE messages SET data = 'text'",
        "UPDATE messages SET data = zeroblob(1201)",
        "INSERT INTO rounds VALUES ('a', 1, 1)",
        "DROP TABLE rounds",
    ],
)
def test_a_damaged_file_is_refused_and_keeps_its_messages(path, damage):
    with open_state(path) as state:
        state.accepted(Saved(7, 0, b"x"))
        state.accepted(Saved(7, 1, b"x"))
    rows(path, damage)
    with pytest.raises(InputError, match=r"state\.db is damaged"), open_state(path):
        pass
    assert len(rows(path, "SELECT * FROM messages")) == 2


async def test_an_agent_keeps_what_is_unsettled_and_the_next_one_sends_it(path, group, tmp_path):
    address, delivered = f"127.0.0.1:{free_port()}", []
    options = {"station": address, "group": group}
    async with connect(KEY, state=path, **options) as agent:
        result = agent.send(b"hello", device=7)
        # What a kill would leave at this very moment.
        for suffix in ("", "-wal"):
            shutil.copy(f"{path}{suffix}", tmp_path / f"killed.db{suffix}")
    assert (result.result().reason, agent.gave_up) == ("kept", 0)

    with pytest.raises(InputError, match="serves only device 0x00000008, not 0x00000007"):
        async with connect(KEY.for_device(8), state=path, **options):
            pass
    config = StationConfig(round_ms=30)
    async with serve(KEY, delivered.extend, config, listen=address, group=group):
        for file in (path, tmp_path / "killed.db"):
            async with connect(KEY, DeviceConfig(max_tx=255), state=file, **options) as agent:
                [(payload, outcome)] = agent.resumed
                assert (payload, (await outcome).acked) == (b"hello", True)
    assert [message.data for message in delivered] == [b"hello"]
    assert rows(path, "SELECT * FROM messages") == []


async def test_an_agent_refuses_past_its_limits_and_goes_on(group, monkeypatch):
    monkeypatch.setattr(fleet_module, "MAX_PENDING", 2)
    monkeypatch.setattr(fleet_module, "MAX_DEVICES", 1)
    config = StationConfig(round_ms=30)
    async with (
        serve(KEY, print, config, listen="127.0.0.1:0", group=group) as station,
        connect(KEY, DeviceConfig(max_tx=255), station=station.address, group=group) as agent,
    ):
        first = agent.send(b"a", device=7)
        with pytest.raises(InputError, match="at most 1 devices"):
            agent.send(b"b", device=8)
        agent.send(b"b", device=7)
        with pytest.raises(QueueFullError, match="2 messages are unsettled"):
            agent.send(b"c", device=7)
        await first
        assert (await agent.send(b"c", device=7)).seq == 2
