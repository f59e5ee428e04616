"""Telling stations apart, and waiting out an absent one, with made-up frames."""

import pytest

from commonack.keys import Mac
from commonack_device.link.station_filter import StationEvidence, StationFilter
from tests.support import (
    KEY,
    OTHER_KEY,
    announcement,
    frame,
    new_fleet,
    new_station,
    play_rounds,
    poll_until,
)

OWN, OTHER, RESTARTED = 100, 2**30, 2**35


class Ear:
    def __init__(self):
        self.stations = StationFilter(Mac(KEY.group))

    def hear(self, first, now, evidence=StationEvidence.NONE, key=KEY):
        """The frame that a station which started at round `first` sends at this second."""
        return self.stations.admits(frame(first + int(now), key=key), "host", evidence, now)


def test_a_subscription_settles_which_station_is_its_own_even_through_a_silence():
    ear = Ear()
    assert [ear.hear(OTHER, 0), ear.hear(OWN, 0.5), ear.stations.undecided(0.5)] == [True] * 3
    assert [ear.hear(OWN, 1.5, StationEvidence.UNICAST), ear.stations.undecided(1.5)] == [
        True,
        False,
    ]
    assert [(ear.hear(OTHER, t), ear.hear(OWN, t + 0.5)) for t in (2, 3)] == [(False, True)] * 2
    assert "two stations" in ear.stations.conflict_warning(4)
    assert not any(ear.hear(OTHER, now) for now in range(4, 200))
    assert (ear.hear(RESTARTED, 199.5), ear.hear(OTHER, 200)) == (True, False)
    assert ear.stations.undecided(200)


def test_another_stations_announcements_are_shut_out_with_its_frames():
    ear = Ear()
    for now in range(3):
        ear.hear(OTHER, now)
        ear.hear(OWN, now + 0.5, StationEvidence.UNICAST)
    announcements = [announcement(first + 2, 0.1) for first in (OWN, OTHER)]
    assert [ear.stations.admits(a, "host", StationEvidence.NONE, 2.5) for a in announcements] == [
        True,
        False,
    ]


def test_a_restart_is_not_a_second_station():
    ear = Ear()
    assert all(ear.hear(OWN, now, StationEvidence.UNICAST) for now in range(5))
    for now in range(4, 10):
        assert ear.hear(RESTARTED, now + 0.5)
        assert (ear.stations.undecided(now + 0.5), ear.stations.conflict_warning(now + 0.5)) == (
            False,
            None,
        )


def test_a_forged_frame_shuts_no_station_out_and_a_replayed_one_not_for_good():
    ear = Ear()
    ear.hear(OWN, 0)
    ear.hear(OTHER, 0.5, StationEvidence.SAME_HOST, OTHER_KEY)
    assert ear.hear(OWN, 1)
    ear.hear(OTHER, 1.5, StationEvidence.SAME_HOST)
    assert [now for now in range(2, 400) if ear.hear(OWN, now)] == list(range(302, 400))
    assert ear.stations.conflict_warning(399) is None


@pytest.mark.parametrize("repair", [False, True])
def test_a_waiting_device_sends_once_into_a_silence_and_is_not_charged_for_it(repair):
    fleet = new_fleet(max_tx=1, repair=repair, wait_for_station=True)
    for payload in (b"a", b"b"):
        fleet.submit(7, payload, 0)
    for start in range(3):
        fleet.receive(frame(start << 30), 1000 * start)
        assert len(poll_until(fleet, 1000 * start + 999)) == 1
    assert fleet.take_outcomes() == []
    assert len(play_rounds(new_station(2**39, now=3000), fleet, 5)) == 2
    assert [(o.acked, o.transmissions) for o in fleet.take_outcomes()] == [(True, 4), (True, 1)]


def test_a_waiting_device_still_gives_up_on_a_station_that_answers_without_it():
    fleet = new_fleet(max_tx=3, wait_for_station=True)
    fleet.submit(7, b"a", 0)
    play_rounds(new_station(uplink="erasure:1"), fleet, 10)
    assert [(o.reason, o.transmissions) for o in fleet.take_outcomes()] == [("max_tx", 3)]
