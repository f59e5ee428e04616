"""The simulator: the real station and device cores, exchanging datagrams in virtual time."""

import random

from commonack.files.log import Log, RecordSink, Stopped
from commonack.ids import BOOT_BITS, ROUNDS
from commonack.keys import ROOT_KEY_BYTES, RootKey
from commonack_basestation import log_records as station_records
from commonack_basestation.config import round_settings
from commonack_basestation.core.station import Station
from commonack_basestation.delivery.direct_sink import DirectSink
from commonack_basestation.delivery.json_output import open_output
from commonack_device import log_records as agent_records
from commonack_device.config import downlink_channel
from commonack_device.core.outcome import Reason
from commonack_device.emulation.lora_fleet import fleet_class
from commonack_lab.running.experiment import Experiment, ShouldStop


def simulate(
    experiment: Experiment, sink: RecordSink, should_stop: ShouldStop = lambda: False, *, seed: int
) -> None:
    """Run until the traffic has ended and drained, and pass both sides' logs to `sink`."""
    # False positives depend on the key and the boots, so a repeatable run has to derive them from
    # its seed. They protect nothing here: no datagram leaves the process.
    rng = random.Random(f"{seed} {experiment.station.scheme}")
    key = RootKey(rng.randbytes(ROOT_KEY_BYTES))
    first_round = rng.randrange(ROUNDS)
    settings = round_settings(experiment.station, seed)
    downlink = downlink_channel(experiment.device, seed)
    fleet = fleet_class(experiment.device)(
        key,
        experiment.device,
        downlink,
        experiment.traffic,
        seed=seed,
        new_boot=lambda: rng.getrandbits(BOOT_BITS),
    )
    fleet.draining = True
    gain_db = experiment.decoded_gain_db
    station_log, agent_log = Log(sink), Log(sink)
    with open_output(experiment.output) as deliver:
        station = Station(key, settings, DirectSink(deliver), first_round=first_round, now=0)
        station_log.write(station_records.start_record(experiment.station, settings.uplink))
        agent_log.write(
            agent_records.start_record(experiment.device, downlink, experiment.traffic, gain_db)
        )
        now = 0.0
        while True:
            while (deadline := fleet.deadline) < station.deadline:
                now = max(now, deadline)
                for uplink in fleet.poll(now):
                    station.receive(uplink)
            now = station.deadline
            closed = station.close_round(now)
            station_log.write(*station_records.round_records(closed))
            station.frame_sent(now)
            gains = {uplink.device: gain_db for uplink in closed.decoded} if gain_db else {}
            for datagram in closed.datagrams:
                fleet.receive(datagram, now, gains)
            if should_stop():
                fleet.abandon(Reason.STOPPED)
            outcomes, last_round = fleet.take_outcomes(), fleet.last_round
            agent_log.write(*(agent_records.outcome_record(one, last_round) for one in outcomes))
            if fleet.finished:
                break
    agent_log.write(*agent_records.radio_records(fleet))
    for log, incidents in ((station_log, station.incidents), (agent_log, fleet.incidents)):
        log.note_incidents(incidents)
        log.write(Stopped())
