"""Daemons whose output, log or notices go to a pipe that nobody reads, or whose reader dies."""

import os
import subprocess
from contextlib import suppress

import pytest

from tests.operation.rig import PATIENT, numbered, texts_in
from tests.support import TIMEOUT, wait_until


@pytest.fixture
def full_pipe():
    """The writing end of a pipe that has no room, and is never read."""
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    with suppress(BlockingIOError):
        while True:
            os.write(writer, b"\n")
    os.set_blocking(writer, True)
    yield writer
    os.close(reader)
    os.close(writer)


@pytest.fixture
def start_stuck(site, full_pipe):
    """Starts a command as with `2>&1 | sleep infinity`."""
    started = []

    def start(*arguments, stdin=None):
        command = [*site.command, *map(str, [*arguments, *site.basic])]
        started.append(subprocess.Popen(command, stdin=stdin, stdout=full_pipe, stderr=full_pipe))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.mark.parametrize("options", [["--output", os.devnull, "--log", "-"], ["--store", "m.db"]])
def test_a_station_whose_pipes_are_not_read_acknowledges_and_can_be_stopped(
    site, start_stuck, options, monkeypatch
):
    monkeypatch.chdir(site.folder)
    station = start_stuck("basestation", "--listen", site.address, "--round-ms", 30, *options)
    site.sensor("--devices", 10, "--repair", *PATIENT).deliver(*numbered("line", 100))
    station.terminate()
    assert station.wait(TIMEOUT) == 0


@pytest.mark.parametrize("options", [["--log", "-"], ["--stdin"]])
def test_an_agent_whose_pipes_are_not_read_sends_and_can_be_stopped(site, start_stuck, options):
    station = site.station()
    (lines := site.folder / "lines").write_text("line\n" * 1000)
    with lines.open() as stdin:
        arguments = "--station", site.address, "--devices", 100, *options
        agent = start_stuck("device", *arguments, stdin=stdin)
    wait_until(lambda: station.metric("messages_delivered_total") > 200)
    agent.terminate()
    assert agent.wait(TIMEOUT) == 0


def test_the_lines_in_the_pipe_of_a_reader_that_dies_are_written_at_the_next_start(site):
    os.mkfifo(pipe := site.folder / "pipe")
    reader, store = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), ("--store", site.folder / "m.db")
    station = site.station(*store, "--output", pipe)
    sensor = site.sensor("--devices", 50, "--repair", *PATIENT)
    lines = sensor.deliver(*numbered("line", 400))
    os.close(reader)
    sensor.offer("last")
    station.finish(1)
    assert "Broken pipe" in station.messages
    station = site.station(*store)
    wait_until(lambda: sorted(texts_in(station.out)) == sorted([*lines, "last"]))
