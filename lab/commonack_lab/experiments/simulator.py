"""The simulator: the real station and device cores, exchanging datagrams in virtual time."""

import math
import random
from functools import partial
from itertools import repeat

from commonack.errors import InputError
from commonack.files.log import Log, RecordSink, RoundsSkipped, Stopped
from commonack.ids import BOOT_BITS, ROUNDS
from commonack.keys import ROOT_KEY_BYTES, RootKey
from commonack.timing import after_rounds
from commonack.wire.reception import Report, pack_report
from commonack_basestation import reporting as station_records
from commonack_basestation.core.station import Station
from commonack_basestation.core.values import Receipt
from commonack_basestation.delivery.collector import open_output
from commonack_basestation.start import round_settings
from commonack_device.core.outbox import Reason
from commonack_device.fleet_group import FleetGroup
from commonack_device.fleets import uplinks_of
from commonack_lab.experiments.downlink_load import DownlinkLoad
from commonack_lab.experiments.experiment import Experiment, ShouldStop
from commonack_lab.experiments.lorawan import simulate_lorawan

# A shorter run of idle rounds is played, so that the log of a busy network has every round.
FEWEST_SKIPPED = 4
# A round that ends within this share of its length before the next event is played.
_MARGIN = 0.01
# The longest time that is simulated, in years. Much later, a float can't time a round.
_MOST_YEARS = 1000
_YEAR = 365.25 * 86400


def simulate(
    experiment: Experiment, sink: RecordSink, should_stop: ShouldStop = lambda: False, *, seed: int
) -> None:
    """Run until the traffic has ended and drained, and pass both sides' logs to `sink`."""
    # False positives depend on the key and the boots, so a repeatable run has to derive them from
    # its seed. They protect nothing here: no datagram leaves the process.
    rng = random.Random(f"{seed} {experiment.station.scheme}")
    key = RootKey(rng.randbytes(ROOT_KEY_BYTES))
    first_round = rng.randrange(ROUNDS)
    settings = round_settings(experiment.station, seed, uplinks_of(experiment.fleets))
    station_log, agent_log = Log(sink), Log(sink)
    new_boot = partial(rng.getrandbits, BOOT_BITS)
    fleets = FleetGroup(key, experiment.fleets, agent_log, seed=seed, new_boot=new_boot)
    fleets.set_draining(on=True)
    medium, gain_db = fleets.medium, experiment.decoded_gain_db
    with open_output(experiment.output) as deliver:
        station = Station(key, settings, first_round=first_round, now=0)
        station_log.write(station_records.start_record(experiment.station, settings.uplink))
        fleets.log_start(gain_db)
        load = (
            DownlinkLoad(experiment, station, fleets, seed) if experiment.devices_receive else None
        )
        # Only the output shows receptions, and reporting them takes time.
        medium.receptions = [] if experiment.output else None
        now = 0.0
        while True:
            station.receive_all(zip(medium.poll_until(now, station.deadline), repeat(None)))
            while medium.receptions:
                report = Report(*medium.receptions.pop(), asks_for_answer=False)
                station.receive_report(pack_report(report))
            now = station.deadline
            batch = station.end_round(now)
            deliver(batch.messages)
            heads = load.exchange(batch, now) if load else []
            closed = station.build_frames([Receipt(batch, taken=len(batch.messages))], heads=heads)
            station_log.write(*station_records.round_records(closed))
            station.frame_sent(now)
            gains = {uplink.device: gain_db for uplink in closed.decoded} if gain_db else {}
            for datagram in closed.datagrams:
                medium.receive(datagram, now, gains)
            for message in closed.downlinks:
                medium.receive(message.datagram, now)
            if load:
                load.note_round(closed)
            if should_stop():
                fleets.abandon(Reason.STOPPED)
            fleets.take_outcomes()
            if fleets.finished:
                break
            is_idle = not (closed.received or closed.announcement) and station.is_idle
            if is_idle and (rounds := _rounds_to_skip(now, station.period, medium.idle_until)):
                station.skip_rounds(rounds)
                medium.downlink.skip_rounds(rounds)
                station_log.write(RoundsSkipped(closed.round, rounds))
    fleets.log_radio()
    if load:
        station_log.write(load.record())
    if experiment.lorawan and (compared := simulate_lorawan(experiment, should_stop, seed=seed)):
        station_log.write(compared)
    station_log.note_incidents(station.incidents)
    station_log.write(Stopped())
    agent_log.note_incidents(medium.incidents)
    fleets.log_stop()


def _rounds_to_skip(now: float, period: float, idle_until: float) -> int:
    """How many rounds after the frame at `now` to pass over, all of them before `idle_until`.

    Raises InputError if the next event is beyond the longest time.
    """
    if not now < (end := idle_until - _MARGIN * period) < math.inf:
        return 0
    if end > _MOST_YEARS * _YEAR:
        raise InputError(f"the traffic goes on for over {_MOST_YEARS} years; check its times")
    rounds = int((end - now) / period)
    # Rounding makes a long run of rounds drift from its product.
    while rounds >= FEWEST_SKIPPED and (excess := after_rounds(now, period, rounds) - end) > 0:
        rounds -= math.ceil(excess / period)
    return rounds if rounds >= FEWEST_SKIPPED else 0
