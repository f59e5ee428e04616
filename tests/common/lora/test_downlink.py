"""The schedule that the gateway command and the radio model share."""

import pytest

from commonack.lora.downlink import GAP, LEAD, Allowance, DownlinkSchedule, HeldBack
from commonack.lora.packets import airtime
from commonack.lora.regions import REGIONS


def schedule_for(size, period=10):
    schedule = DownlinkSchedule(REGIONS["eu868"], sf=7)
    schedule.note_frame(size, 1, period, 0)
    return schedule


def test_packets_follow_one_another_with_a_guard_only_between_gateways():
    schedule, one, other = schedule_for(34), Allowance(0.1), Allowance(0.1)
    first, second, third = (
        schedule.book(allowance, 34, 5, is_frame=True, guard=0.5) for allowance in (one, one, other)
    )
    assert (first.start, first.airtime) == (5 + LEAD, airtime(7, 35))
    assert second.start - first.end == pytest.approx(GAP)
    assert third.start - second.end == pytest.approx(GAP + 0.5)


@pytest.mark.parametrize(
    ("size", "duty", "latest_end", "reason"),
    [
        (255, 0.1, 10, HeldBack.OVERSIZE),
        (34, 0.1, LEAD, HeldBack.TOO_LATE),
        (34, 1e-6, 10, HeldBack.DUTY_CYCLE),
    ],
)
def test_a_frame_that_is_held_back_takes_no_airtime_and_no_turn(size, duty, latest_end, reason):
    schedule, allowance = schedule_for(size), Allowance(duty)
    assert schedule.book(allowance, size, 0, is_frame=True, latest_end=latest_end) is reason
    assert allowance.share_used(1) == 0
    schedule.note_frame(34, 1, 10, 0)
    assert schedule.book(Allowance(0.1), 34, 0, is_frame=True).start == LEAD
