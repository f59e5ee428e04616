"""When a station bars, and what it announces. Whole bursts are in the lab's test_bursts.py."""

import random
from itertools import count
from statistics import fmean

import pytest

from commonack.keys import Mac
from commonack.wire.control import open_announcement
from tests.support import KEY, close_round, new_station, uplink

ROOMY = {"scheme": "bloom", "ack_bits": 4096}


class Cell:
    def __init__(self, **settings):
        self.station, self._rounds = new_station(**{"barring": True} | settings), count(100)

    def play(self, senders, *junk):
        """Close a round in which this many devices send."""
        round = next(self._rounds)
        uplinks = (uplink(device, round, round) for device in range(senders))
        return close_round(self.station, *uplinks, *junk)[0]


@pytest.mark.parametrize("uplink", ["none", "erasure:0.3", "aloha:200", "irsa:200"])
def test_calm_rounds_are_the_same_bytes_as_without_barring(uplink):
    plain, barring = (Cell(uplink=uplink, barring=barring) for barring in (False, True))
    for senders in (0, 1, 100, 30, 100):
        assert barring.play(senders).datagrams == plain.play(senders).frames


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (ROOMY | {"uplink": "aloha:100"}, "collisions"),
        (ROOMY | {"uplink": "irsa:100"}, "collisions"),
        ({"ack_bits": 256}, "frame"),
        ({"scheme": "concat"}, "frame"),
        ({"hold_fp": 1e-3}, "frame"),
    ],
)
def test_overload_is_announced_after_the_frames_for_that_round(settings, cause):
    closed = Cell(**settings).play(300)
    *frames, last = closed.datagrams
    assert (frames, closed.overloaded) == (closed.frames, cause)
    round, probability = open_announcement(Mac(KEY.group), last)
    assert round == closed.round
    assert 0 < probability == pytest.approx(closed.send_probability, abs=2**-16)
    assert probability < 0.5
    assert Cell(**settings, barring=False).play(300).announcement is None


@pytest.mark.parametrize("uplink", ["aloha:20", "irsa:20"])
def test_the_announcement_does_not_depend_on_senders_that_no_receiver_could_count(uplink):
    few, many = (Cell(uplink=uplink).play(senders) for senders in (400, 2000))
    assert few.unresolved_slots == many.unresolved_slots == 20
    assert few.announcement == many.announcement is not None


def test_barring_ends_with_a_probability_of_1_and_then_nothing_is_announced():
    cell = Cell(uplink="aloha:20")
    cell.play(400)
    rounds = [cell.play(0) for _ in range(12)]
    announced = [closed.send_probability for closed in rounds if closed.announcement]
    assert announced == sorted(announced)
    assert (announced.count(1), rounds[-1].announcement, rounds[-1].overloaded) == (1, None, None)


def test_drops_at_the_socket_bar_devices():
    cell = Cell(**ROOMY)
    cell.station.note_socket_drops(300)
    closed = cell.play(100)
    assert closed.overloaded == "socket"
    assert closed.send_probability == pytest.approx(0.7 * 100 / 400)


def test_drops_in_a_flood_of_junk_bar_nobody():
    cell = Cell(**ROOMY)
    cell.station.note_socket_drops(30_000)
    assert cell.play(100, *[b"junk"] * 200).announcement is None


# What the receiver leaves of any longer datagram.
OVERSIZED = bytes(1233)


@pytest.mark.parametrize(
    ("senders", "junk_read", "drops"), [(20, 3, 10), (300, 13, 50), (1000, 3, 127)]
)
def test_drops_that_oversized_junk_explains_bar_nobody(senders, junk_read, drops):
    cell = Cell(scheme="bloom", ack_bits=32768)
    cell.station.note_socket_drops(drops)
    assert cell.play(senders, *[OVERSIZED] * junk_read).announcement is None
    # The rest of the junk is dropped after the round has closed.
    cell.station.note_socket_drops(2 * drops)
    assert cell.play(senders).announcement is None
    cell.station.note_socket_drops(3 * drops)
    assert cell.play(senders).overloaded == "socket"


def test_a_little_oversized_junk_hides_no_overload():
    cell = Cell(**ROOMY)
    cell.station.note_socket_drops(300)
    assert cell.play(200, OVERSIZED).overloaded == "socket"


def test_a_frame_keeps_its_false_positives_low_at_the_onset_of_a_burst():
    plain, barring = (Cell(barring=barring).play(2000) for barring in (False, True))
    assert barring.false_positive_rate < 0.011 < 0.2 < plain.false_positive_rate
    assert len(barring.messages) == 2000


def test_devices_that_ignore_announcements_do_not_starve_those_that_obey():
    cell, rng, probability, obeying = Cell(scheme="concat", ack_bits=640), random.Random(1), 1, []
    for _ in range(150):
        obeying.append(sum(rng.random() < probability for _ in range(50)))
        # A frame has 20 places, so these 30 overload it by themselves.
        probability = cell.play(30 + obeying[-1]).send_probability
    assert 2 < fmean(obeying[-64:]) < 10
