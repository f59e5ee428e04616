"""A trial's predicted failure, from its settings and its traffic, and never from its outcomes."""

from collections import Counter, defaultdict

from commonack import log
from commonack.channels import Channel
from commonack.schemes import get_scheme
from commonack.wire.frame import frame_size
from commonack.wire.uplink import uplink_overhead
from commonack_device.config import DeviceConfig
from commonack_lab.prediction import Link, predict_poisson, predict_schedule
from commonack_lab.trials import Trial


class NoPredictionError(Exception):
    """The formulas don't cover the trial. The message says why."""


def predict_trial(trial: Trial) -> float:
    """Raises NoPredictionError, or InputError if the logged settings are impossible."""
    starts = [agent.start for agent in trial.agents if isinstance(agent.start, log.AgentStarted)]
    if len(starts) < len(trial.agents):
        raise NoPredictionError("a device's log lacks its first line, which holds its settings")
    configs = {
        DeviceConfig(max_tx=s.max_tx, max_fp=s.max_fp, downlink=s.downlink, airtime=s.airtime)
        for s in starts
    }
    if len(configs) > 1:
        raise NoPredictionError("the devices don't all have the same settings")
    link = _link(trial, configs.pop())

    poisson = starts[0].poisson
    if len(starts) == len(trial.stations) == 1 and poisson and poisson.arrivals and poisson.rounds:
        cut_short = len(trial.stations[0].rounds) <= poisson.rounds or any(
            outcome.reason == "stopped" for outcome in trial.outcomes
        )
        if not cut_short:
            return predict_poisson(
                link, devices=poisson.devices, arrivals=poisson.arrivals, rounds=poisson.rounds
            )
    first_rounds = Counter(o.first_round for o in trial.outcomes if o.first_round is not None)
    if not first_rounds:
        raise NoPredictionError("no message was sent")
    return predict_schedule(link, first_rounds)


def _link(trial: Trial, device: DeviceConfig) -> Link:
    station = trial.settings
    if not trial.outcomes:
        raise NoPredictionError("no message was sent")
    if device.max_fp < station.max_fp and get_scheme(station.scheme).keyed:
        raise NoPredictionError("the devices' --max-fp is below the station's")

    # A message's name starts with its device in hex, four bits a digit.
    shapes = Counter((4 * o.message.find("-"), o.payload_bytes) for o in trial.outcomes)
    uplink = Channel("uplink", station.uplink, station.airtime)
    losses: defaultdict[float, float] = defaultdict(float)
    for (id_bits, payload), count in shapes.items():
        loss = uplink.loss(uplink_overhead(id_bits) + payload, payload)
        losses[loss] += count / len(trial.outcomes)
    downlink = Channel("downlink", device.downlink, device.airtime)
    return Link(
        scheme=get_scheme(station.scheme),
        ack_bits=station.ack_bits,
        max_fp=station.max_fp,
        id_bits=max(id_bits for id_bits, _ in shapes),
        max_tx=device.max_tx,
        uplink_losses=losses,
        downlink_loss=downlink.loss(
            frame_size(station.ack_bits, station.tag_bytes), station.ack_bits // 8
        ),
    )
