from commonack_basestation.page.view import MAX_POINTS, Charts
from tests.support import close_round, new_station, uplink


def test_a_point_has_the_means_of_its_rounds_and_their_worst_rate():
    station, charts = new_station(ack_bits=64), Charts(10)
    rounds = [
        close_round(station, *(uplink(device, n, 100 + n) for device in range(k)))[0]
        for n, k in enumerate((8, 2))
    ]
    for closed, now in zip(rounds, (10.5, 12), strict=True):
        charts.observe(closed, len(closed.messages), now)
    [point] = charts.points
    assert (point.time, point.received, point.k, point.delivered) == (12, 5, 5, 5)
    assert (
        point.false_positive_rate == rounds[0].false_positive_rate > rounds[1].false_positive_rate
    )


def test_long_rounds_have_a_point_each_and_only_the_latest_are_kept():
    charts, (closed, _) = Charts(0), close_round(new_station())
    for n in range(1, 1001):
        charts.observe(closed, 0, 30 * n)
    assert [point.time for point in charts.points] == [30 * n for n in range(1001)][-MAX_POINTS:]
