"""The prediction, where its value is known in closed form."""

import pytest

from commonack_lab.analysis.prediction.links import NoPredictionError
from commonack_lab.analysis.prediction.loads import (
    Load,
    allow_for_waiting,
    predict_run,
    predict_schedule,
    predict_steady,
)
from tests.support import DATA, needs_data, network


def steady(network, load, **more):
    [tally] = predict_steady(network, [load], **more)
    return tally.failure


def every_way(network):
    starts = [(5, (10,)), (6, (3,)), (8, (1,)), (2**39, (1,))]
    return [
        predict_run(network, [Load(10, 1000, 20)])[0].failure,
        predict_run(network, [Load(10, 1000, 300, top_up=True)])[0].failure,
        steady(network, Load(10, 1000)),
        steady(network, Load(10, exact=True), congested=True),
        predict_schedule(network, starts)[0].failure,
    ]


@pytest.mark.parametrize("max_tx", [1, 3, 10])
def test_with_constant_error_rates_it_is_the_papers_equation(max_tx):
    # b is capped at 32 for every likely K, so ε_fp is too small to matter, and ε_fn is 0.
    ul, dl = 0.2, 0.3
    again = ul + (1 - ul) * dl
    expected = 1 - (1 - ul) * (1 - dl) * (1 - again**max_tx) / (1 - again)
    assert every_way(network("le", 9600, ul, dl, max_tx)) == pytest.approx([expected] * 5)


def test_a_tiny_failure_is_not_lost_to_rounding():
    failures = every_way(network("concat", 4096, 0.01, 0, 10))
    assert failures == pytest.approx([1e-20] * 5, rel=1e-6, abs=0)


@pytest.mark.parametrize(("uplink", "downlink"), [(1, 0), (0, 1), ("aloha:1", 1)])
def test_a_dead_channel_fails_every_message(uplink, downlink):
    assert every_way(network("le", 64, uplink, downlink, 3)) == pytest.approx([1] * 5)


@pytest.mark.parametrize(
    ("scheme", "bits", "expected"),
    [("le", 320, 0.026), ("bloom", 480, 0.023), ("concat", 4096, 0.017)],
)
def test_the_erasure_reference_values(scheme, bits, expected):
    [tally] = predict_run(network(scheme, bits, 0.25, 0.15, 4), [Load(50, 5000, 400)])
    assert tally.failure == pytest.approx(expected, abs=0.0005)


@pytest.mark.parametrize("bursty", ["uplink", "downlink"])
def test_a_message_fails_in_a_burst_that_outlasts_it(bursty):
    channels = {"uplink": 0, "downlink": 0} | {bursty: "ge:p=0.05,r=0.2"}
    failures = every_way(network("concat", 9600, **channels, max_tx=5))
    assert failures == pytest.approx([0.2 * 0.8**4] * 5)


def test_a_device_that_always_has_a_message_meets_bursts_less_often():
    bursty = network("concat", 9600, "ge:p=0.05,r=0.2", 0, 5)
    allow_for_waiting(bursty, [Load(50, 5)])
    # A message starts in the bad state after a success with probability p, and after a failure
    # with 1 - r. It then fails if that state lasts four more rounds.
    lasts = 0.8**4
    expected = 0.05 * lasts / (1 - (0.8 - 0.05) * lasts)
    assert steady(bursty, Load(50, 5)) == pytest.approx(expected, rel=0.005)


def test_a_trace_counts_its_runs_of_losses_around_its_end(tmp_path):
    (tmp_path / "t.csv").write_text("lost\n" + "\n".join("1100100111"))
    trace = f"trace:{tmp_path}/t.csv"
    assert every_way(network("concat", 9600, trace, 0, 3)) == pytest.approx([3 / 10] * 5)
    assert every_way(network("concat", 9600, trace, 0.5, 1)) == pytest.approx([0.8] * 5)


def test_a_device_keeps_its_own_loss_in_both_directions(tmp_path):
    (tmp_path / "d.csv").write_text("device,loss\n1,0\n2,0.5\n")
    links = f"per-device:{tmp_path}/d.csv"
    both = network("concat", 9600, links, links, 3, devices=2)
    assert every_way(both) == pytest.approx([0.75**3 / 2] * 5)


@needs_data
@pytest.mark.parametrize(
    ("uplink", "mean_loss", "failure"),
    [
        (f"per-device:{DATA}/grenoble-links.csv", 0.235, 0.067),
        (f"trace:{DATA}/saint-eynard-loss.csv", 0.317, 0.029),
    ],
    ids=["grenoble", "saint-eynard"],
)
def test_real_losses_fail_far_more_often_than_their_mean_suggests(uplink, mean_loss, failure):
    failures = [
        steady(network("concat", 9600, uplink, 0, n, devices=477), Load(10)) for n in (1, 5)
    ]
    assert failures == pytest.approx([mean_loss, failure], abs=0.0005)


def test_where_there_is_no_formula_there_is_no_guess(tmp_path):
    entries = "\n".join(str(n.bit_count() % 2) for n in range(0, 30000, 7))
    (tmp_path / "t.csv").write_text("lost\n" + entries)
    with pytest.raises(NoPredictionError, match="too many patterns"):
        network("le", 64, *[f"trace:{tmp_path}/t.csv"] * 2, 200)

    outages = network("concat", 9600, "ge:p=0.001,r=0.002", 0, 5)
    with pytest.raises(NoPredictionError, match="backlog"):
        allow_for_waiting(outages, [Load(50, 100)])
