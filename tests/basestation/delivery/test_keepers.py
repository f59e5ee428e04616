"""The keepers between a core and its store, its output or a program's function, with no sockets."""

import asyncio
import errno
import os
import threading
from contextlib import asynccontextmanager

import pytest

from commonack import RunError
from commonack.options.station import ServeOptions
from commonack_basestation import timed_job
from commonack_basestation.delivery import collector, keeper
from commonack_basestation.delivery.collector import open_output
from commonack_basestation.delivery.destinations import open_destinations
from tests.operation.rig import sql, whole_lines
from tests.support import ack_of, eventually, json_lines, new_station, token, uplink

NO_BROKER = dict.fromkeys(["mqtt", "mqtt_client_id", "mqtt_ca", "mqtt_cert", "mqtt_key", "keep"])
# Rounds so long that no job is taken for a slow one, and rounds in which a stuck one soon is.
LONG, SHORT = 1000, 0.001


@pytest.fixture
def path(memory_folder):
    return memory_folder / "m.db"


class Rig:
    def __init__(self, keeper):
        self.keeper = keeper
        self.core = new_station(has_store=keeper.store is not None, ack_bits=6400)

    async def play(self, numbers=(), payload=b"x"):
        """A round in which device 7 sends these messages. Returns those that are acknowledged."""
        round = self.core.open_round
        self.core.receive_all((uplink(7, number, round, payload), None) for number in numbers)
        receipts = await self.keeper.end_round(self.core.end_round(0))
        ack = ack_of(self.core.build_frames(receipts))
        return [number for number in numbers if token(7, number, round) in ack]

    async def play_until(self, condition):
        while not condition():
            await self.play()
            await asyncio.sleep(0.005)


@asynccontextmanager
async def station(deliver, store=None, period=LONG):
    options = ServeOptions(store=store, network="default", **NO_BROKER)
    async with open_destinations(deliver, options, period, 1200) as destinations:
        yield Rig(destinations.keeper)


def seqs(messages):
    return [message.seq for message in messages]


@pytest.mark.parametrize("with_store", [False, True])
@pytest.mark.parametrize("kind", ["async def", "lambda"])
async def test_a_coroutine_is_awaited_before_the_frame(path, with_store, kind):
    queue = asyncio.Queue(1)
    queue.put_nowait("full")
    deliver = queue.put if kind == "async def" else lambda messages: queue.put(messages)
    async with station(deliver, path if with_store else None, SHORT) as rig:
        round = asyncio.create_task(rig.play([0]))
        assert not (await asyncio.wait([round], timeout=0.5))[0]
        assert await queue.get() == "full"
        await round
        assert await rig.play([0]) == [0]
        assert seqs(queue.get_nowait()) == [0]


async def test_a_task_that_a_plain_function_starts_holds_no_frame():
    never = asyncio.Future()
    async with station(lambda messages: never) as rig:
        assert await rig.play([0]) == [0]


async def test_a_plain_function_runs_on_the_event_loop_once_a_round(path):
    calls = []
    async with station(lambda m: calls.append((threading.get_ident(), seqs(m))), path) as rig:
        rig.core.receive(uplink(7, 0, 100))
        rig.core.work_ahead()
        rig.keeper.start(rig.core.take_batch(0))
        await eventually(lambda: sql(path, "SELECT count(*) FROM messages") == [(1,)])
        assert await rig.play([1]) == [1]
    assert calls == [(threading.get_ident(), [0, 1])]


async def test_what_was_stored_but_not_delivered_is_delivered_at_the_next_start(path):
    with pytest.raises(ZeroDivisionError):
        async with station(lambda messages: 1 / 0, path) as rig:
            await rig.play([0])
    delivered = []
    for _ in range(2):
        async with station(delivered.extend, path) as rig:
            assert await rig.play([0]) == [0]
    assert seqs(delivered) == [0]


async def test_old_rows_may_be_deleted(path):
    delivered = []
    async with station(delivered.extend, path) as rig:
        await rig.play([0])
        sql(path, "DELETE FROM messages")
        await rig.play([1])
    assert (seqs(delivered), rig.keeper.store.losses) == ([0, 1], 0)


async def test_a_frame_leaves_without_a_slow_commit_and_acknowledges_it_later(path, caplog):
    delivered, disk = [], threading.Event()
    async with station(delivered.extend, path, SHORT) as rig:
        rig.keeper.worker.submit(disk.wait)
        assert [await rig.play([0]), await rig.play([0, 1])] == [[], []]
        assert "m.db takes over 0.25 s" in rig.keeper.problems[0]
        disk.set()
        await rig.play_until(lambda: delivered and not rig.keeper.problems)
        assert (await rig.play([0]), seqs(delivered)) == ([0], [0])
    assert caplog.text.count("check its disk") == 1


async def test_a_line_that_is_written_late_is_acknowledged_later_and_not_written_again(
    tmp_path, monkeypatch
):
    disk, write = threading.Event(), os.write
    with open_output(tmp_path / "out") as deliver:
        async with station(deliver, period=SHORT) as rig:
            monkeypatch.setattr(os, "write", lambda *a: disk.wait() and write(*a))
            assert [await rig.play([0]), await rig.play([0])] == [[], []]
            assert "out takes over 0.25 s" in rig.keeper.problems[0]
            disk.set()
            await eventually(lambda: rig.keeper.collector.delivered)
            assert await rig.play([0]) == [0]
    assert len(whole_lines(tmp_path / "out")) == 1


class Pipe:
    def __init__(self, path):
        self.path = path
        self.reader = os.open(path, os.O_RDONLY | os.O_NONBLOCK)

    def read(self):
        try:
            return [line["seq"] for line in json_lines(os.read(self.reader, 2**21).decode())]
        except BlockingIOError:
            return []


@pytest.fixture
def pipe(tmp_path, monkeypatch):
    monkeypatch.setattr(collector, "_READER_WAIT_SECONDS", 0.01)
    os.mkfifo(tmp_path / "pipe")
    yield (pipe := Pipe(tmp_path / "pipe"))
    os.close(pipe.reader)


async def test_only_what_a_slow_reader_has_room_for_is_acknowledged(pipe):
    unacknowledged, seen, rounds = range(200), [], 0
    with open_output(pipe.path) as deliver:
        async with station(deliver) as rig:
            while unacknowledged:
                acked = await rig.play(unacknowledged, bytes(1200))
                assert pipe.read() == acked != []
                seen, rounds = seen + acked, rounds + 1
                unacknowledged = [n for n in unacknowledged if n not in acked]
    assert seen == list(range(200))
    assert rig.keeper.incidents == {"output_stalls": rounds - 1}
    assert rounds > 1


async def test_with_a_store_a_slow_reader_holds_no_ack_back_and_catches_up(path, pipe, monkeypatch):
    # Most of the messages are then read back from the store.
    monkeypatch.setattr("commonack_basestation.delivery.store_keeper._CATCH_UP", 50)
    seen = []
    with open_output(pipe.path) as deliver:
        async with station(deliver, path) as rig:
            for first in range(0, 600, 200):
                assert len(await rig.play(range(first, first + 200), bytes(1200))) == 200
            await rig.play_until(lambda: seen.extend(pipe.read()) or len(seen) >= 600)
    assert seen == list(range(600))


async def test_the_lines_that_a_dead_reader_left_in_its_pipe_are_written_again(path, pipe):
    with open_output(pipe.path) as deliver, pytest.raises(RunError, match="Broken pipe"):  # noqa: PT012
        async with station(deliver, path) as rig:
            await rig.play([0, 1])
            assert pipe.read() == [0, 1]
            await eventually(lambda: sql(path, "SELECT position FROM readers") == [(2,)])
            await rig.play([2, 3])
            os.dup2(null := os.open(os.devnull, os.O_RDONLY), pipe.reader)
            os.close(null)
            await rig.play([4])
    delivered = []
    async with station(delivered.extend, path) as rig:
        await rig.play()
    assert seqs(delivered) == [2, 3, 4]


async def test_after_a_failed_sync_of_the_output_its_lines_are_written_again(
    path, tmp_path, monkeypatch
):
    def fail(descriptor):
        raise OSError(errno.EIO, "Input/output error")

    with open_output(out := tmp_path / "out") as deliver:
        async with station(deliver, path) as rig:
            monkeypatch.setattr(os, "fsync", fail)
            assert await rig.play([0]) == [0]
            await eventually(lambda: "cannot sync" in str(rig.keeper.problems))
            assert sql(path, "SELECT position FROM readers") == [(0,)]
            monkeypatch.undo()
            await rig.play_until(lambda: sql(path, "SELECT position FROM readers") == [(1,)])
    assert [line["seq"] for line in whole_lines(out)] == [0, 0]


async def test_a_slow_job_is_reported_only_for_a_while(monkeypatch):
    monkeypatch.setattr(timed_job, "_OVERDUE_SECONDS", 0.01)
    monkeypatch.setattr(timed_job, "_REPORTED_SECONDS", 0.1)
    job, done = keeper.TimedJob(SHORT), asyncio.Event()
    job.start(done.wait())
    assert not await job.wait()
    await eventually(lambda: job.is_slow)
    done.set()
    await eventually(lambda: job.is_idle and not job.is_slow)
