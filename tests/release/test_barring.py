"""A burst over real sockets: Python and C devices thin out, beside those of 0.1.0 that don't."""

from collections import Counter
from statistics import fmean, stdev

import pytest

from commonack import save_key
from commonack.files.log import MessageSettled
from commonack_lab.results.log_files import read_log
from tests.lab.experiments.test_bursts import Run, burst
from tests.operation.rig import Sensor, numbered, text_of, whole_lines
from tests.release.releases import only
from tests.support import KEY, rounds_to_drain, wait_until

UPLINK = "aloha:slots=200"
DEVICE = "--downlink", "erasure:0.1", "--max-tx", 8
PYTHON_DEVICES, C_DEVICES = 1980, 20


def start_c_device(site, program, device):
    save_key(KEY.for_device(device), key := site.folder / f"{device}.key")
    where = "--station", site.address, "--group", site.group, "--key-file", key
    return site.start("c", [program, *where, "--loss", 0.1, "--max-tx", 8], Sensor)


def assert_like(measured, simulated, or_less_by=0):
    """Student's t for 10 seeds exceeds 6 once in 5000 times."""
    margin = 6 * stdev(simulated) * 1.1**0.5
    assert -margin - or_less_by <= measured - fmean(simulated) <= margin, simulated


@only("0.1.0")
@pytest.mark.alone
def test_a_live_burst_drains_as_a_simulated_one_beside_released_devices(
    site, build, released_command
):
    program, log = build("device"), site.folder / "agent.log"
    station = site.station("--uplink", UPLINK, "--ack-bits", 2048, "--barring", "--round-ms", 400)
    c_devices = [start_c_device(site, program, device) for device in range(1, C_DEVICES + 1)]
    agent = site.sensor("--devices", PYTHON_DEVICES, *DEVICE, "--log", log)
    released = site.sensor("--devices", 20, *DEVICE, command=released_command)
    released.deliver(*numbered("before", 40))

    agent.offer(*numbered("python", PYTHON_DEVICES))
    for number, device in enumerate(c_devices):
        device.offer(f"c {number}")
    wait_until(lambda: station.metric("send_probability") < 1)
    during = released.send(*numbered("during", 40))
    for device in (agent, *c_devices):
        device.finish()
    wait_until(lambda: station.metric("send_probability") == 1)
    released.deliver(*numbered("after", 40))
    station.stop()

    rounds = {text_of(line): line["round"] for line in whole_lines(station.out)}
    python, c = ([r for text, r in rounds.items() if text.startswith(w)] for w in ("python", "c"))
    outcomes = [record for record in read_log(str(log)) if isinstance(record, MessageSettled)]
    undelivered, drain = 1 - len(python + c) / 2000, rounds_to_drain(outcomes)
    transmissions = fmean(outcome.transmissions for outcome in outcomes)
    print(
        f"live: {undelivered:.3%} undelivered, drained in {drain} rounds, {transmissions:.2f} "
        f"transmissions; {len(c)} C messages delivered; {len(during)} of 40 released ones acked"
    )
    simulated = [Run(burst(2000), UPLINK, seed, barring=True) for seed in range(1, 11)]
    assert undelivered < 0.005
    assert drain <= 54
    assert_like(drain, [run.drain for run in simulated])
    # A live burst may straddle two rounds. A message that misses the first is barred from the
    # start, and so saves up to one transmission.
    [(_, together)] = Counter(outcome.first_round for outcome in outcomes).most_common(1)
    saved = 1 - together / len(outcomes)
    assert_like(transmissions, [run.summary.uplinks / 2000 for run in simulated], or_less_by=saved)
    # A device that ignored the announcements would have used its transmissions in 8 rounds.
    assert sum(round > min(python) + 10 for round in c) >= C_DEVICES / 4
    assert len(during) >= 30
