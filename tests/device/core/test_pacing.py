"""Barring and backoff at one device. Each test runs the Python device and the C one."""

import random
from contextlib import ExitStack
from itertools import pairwise

import pytest

from commonack.wire.uplink import read_uplink_header
from tests.c.puppet import Puppet
from tests.support import OTHER_KEY, announcement, assert_binomial, frame, new_fleet, poll_until

FIRST = 2**32 - 5
LEAST = 2**-16


class Cell:
    """A device that always has a message, and a station that acknowledges nothing."""

    def __init__(self, core):
        self.core, self.round, self.outcomes = core, FIRST - 1, []
        self.messages = {}
        core.submit(7, b"x", 0)

    def play(self, rounds, after_frame=lambda round: [], *, frames=True):
        """Returns the rounds in which the device sent. `after_frame` gives other datagrams."""
        sent = []
        for _ in range(rounds):
            self.round += 1
            now = self.round - FIRST
            for datagram in [frame(self.round)] * frames + after_frame(self.round):
                self.core.receive(datagram, now)
            for outcome in self.core.take_outcomes():
                self.outcomes.append(outcome)
                self.core.submit(7, b"x", now)
            for _, uplink in poll_until(self.core, now + 1):
                sent.append(self.round + 1)
                self.messages.setdefault(read_uplink_header(uplink)[2], []).append(sent[-1])
        return sent


@pytest.fixture(params=["Python", pytest.param("C", marks=pytest.mark.slow)])
def new_cell(request):
    with ExitStack() as processes:

        def new_cell(max_tx=255, backoff=False):
            settings = {"max_tx": max_tx, "backoff": backoff, "repair": False, "confirm_after": 0}
            if request.param == "Python":
                return Cell(new_fleet(**settings))
            program = request.getfixturevalue("build")("puppet")
            puppet = Puppet(program, 7, random.Random(1), **settings)
            processes.enter_context(puppet.process)
            return Cell(puppet)

        yield new_cell


@pytest.mark.parametrize("probability", [0.05, 0.5, 1])
def test_a_device_sends_with_the_announced_probability(new_cell, probability):
    sent = new_cell().play(250, lambda round: [announcement(round, probability)])
    assert_binomial(len(sent), 250, probability)


def test_a_round_that_is_sat_out_is_no_transmission(new_cell):
    cell = new_cell(max_tx=3)
    cell.play(400, lambda round: [announcement(round, 0.1)])
    *settled, _ = cell.messages.values()
    assert len(settled) > 5
    assert {len(rounds) for rounds in settled} == {3}


@pytest.mark.parametrize("frames", [True, False], ids=["frames go on", "nothing is heard"])
def test_one_announcement_bars_a_device_for_16_rounds_at_most(new_cell, frames):
    cell = new_cell()
    assert cell.play(1, lambda round: [announcement(round, LEAST)]) == []
    assert cell.play(19, frames=frames) == [FIRST + n for n in (17, 18, 19, 20)]


def test_the_announcement_that_ends_barring_frees_a_device_at_once(new_cell):
    cell = new_cell()
    assert cell.play(3, lambda round: [announcement(round, LEAST)]) == []
    assert len(cell.play(1, lambda round: [announcement(round, 1)]) + cell.play(2)) == 3


def test_an_announcement_counts_although_its_frame_was_lost(new_cell):
    cell = new_cell()
    cell.play(2)
    assert cell.play(3, lambda round: [announcement(round, LEAST)], frames=False) == []


USELESS = {
    "the round before": lambda round: announcement(round - 1, LEAST),
    "2^32 rounds before": lambda round: announcement((round - 2**32) % 2**40, LEAST),
    "a round to come": lambda round: announcement(round + 2, LEAST),
    "another key": lambda round: announcement(round, LEAST, OTHER_KEY),
    "a changed probability": lambda round: (
        announcement(round, LEAST)[:8] + announcement(round, 1)[8:]
    ),
    "a short tag": lambda round: announcement(round, LEAST)[:12],
}


@pytest.mark.parametrize("make", USELESS.values(), ids=USELESS)
def test_a_replayed_or_forged_announcement_bars_nobody(new_cell, make):
    assert len(new_cell().play(30, lambda round: [make(round)])) == 30


def test_a_replay_does_not_prolong_an_announcement(new_cell):
    sent = new_cell().play(20, lambda round: [announcement(FIRST, LEAST)])
    assert sent[0] == FIRST + 17


def test_an_announcement_neither_starts_a_device_nor_bars_one_that_has_no_clock(new_cell):
    cell = new_cell()
    assert cell.play(2, lambda round: [announcement(round, LEAST)], frames=False) == []
    assert len(cell.play(3)) == 3


def test_backoff_waits_a_random_time_that_grows_fourfold(new_cell):
    cell = new_cell(max_tx=3, backoff=True)
    cell.play(2500)
    *settled, _ = cell.messages.values()
    for sent, window in [(1, 4), (2, 16)]:
        waits = [rounds[sent] - rounds[sent - 1] - 1 for rounds in settled]
        assert set(waits) == set(range(window))
        assert_binomial(sum(wait < window / 2 for wait in waits), len(waits), 0.5)
    # A message's first transmission doesn't wait.
    assert {later[0] - earlier[-1] for earlier, later in pairwise(settled)} == {1}


def test_backoff_stops_growing_at_1024_rounds(new_cell):
    waits = [b - a - 1 for a, b in pairwise(new_cell(backoff=True).play(6000))]
    assert 256 < max(waits) < 1024
