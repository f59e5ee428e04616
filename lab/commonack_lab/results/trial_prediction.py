"""A trial's predicted failure, from its settings and its traffic, and never from its outcomes.

This turns the logs into the inputs of the formulas in analysis/prediction/. A case that they don't
cover raises NoPredictionError, whose reason becomes a warning.
"""

import heapq
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby, islice, repeat
from typing import NamedTuple

import msgspec

from commonack.channels import Channel
from commonack.errors import InputError
from commonack.files import log
from commonack.files.channel_option import file_in, open_channel
from commonack.ids import id_bits
from commonack.options.device import check_max_tx
from commonack.schemes import is_keyed
from commonack.schemes.base import check_fp
from commonack_device.core.outbox import Reason
from commonack_device.emulation.downlink_model import HISTORY
from commonack_lab.analysis.prediction.limits import (
    check_doubt,
    check_load,
    check_queued_share,
    check_stability,
)
from commonack_lab.analysis.prediction.links import (
    Links,
    NoPredictionError,
    warn_of_unlisted_devices,
)
from commonack_lab.analysis.prediction.loads import (
    Load,
    Starts,
    allow_for_waiting,
    predict_run,
    predict_schedule,
    warn_of_collapse,
)
from commonack_lab.analysis.prediction.network import (
    MOST_FP_UNDER_REPAIR,
    FleetModel,
    Network,
    Tally,
)
from commonack_lab.results.cell_prediction import cell_tallies
from commonack_lab.results.ledger import ProcessLog
from commonack_lab.results.trials import AgentGroup, LoggedFleet, Trial

# Where the loss depends on the load, a prediction ignores at most this many empty uplinks for each
# ordinary one.
_MOST_EMPTY = 0.1
# The largest share of the station's messages that may be missing from the devices' logs.
_MOST_UNLOGGED = 0.02
# The rounds by which a running agent's log may lag behind its station's.
_LAG_ROUNDS = 3


class Prediction(NamedTuple):
    """The predicted failure rates, if any, and warnings about how far they can be trusted.

    A radio's cell is predicted with its devices evenly spread. `spreads` has the standard deviation
    that their real places add to each fleet's failure, beyond what its interval allows for.
    """

    total: float | None
    fleets: dict[str | None, float]
    warnings: list[str]
    spreads: Mapping[str | None, float] = {}


def predict_trial(trial: Trial) -> Prediction:
    """The fleets affect each other through K, so either all have a prediction or none has.

    Raises InputError if the logged settings are impossible.
    """
    warnings: list[str] = []
    spreads = {}
    try:
        groups = trial.fleets or {None: trial}
        settings = {name: _agent_settings(group) for name, group in groups.items()}
        _check_options(trial, list(settings.values()))
        uplink = _channel("uplink", trial.settings.uplink, trial.settings)
        fleets = [
            LoggedFleet(
                name,
                group,
                settings[name],
                _own_uplink(trial, name, group),
                _channel("downlink", settings[name].downlink, settings[name]),
            )
            for name, group in groups.items()
            if group.counts.offered
        ]
        if any(fleet.settings.radio for fleet in fleets):
            tallies, by_fleet = cell_tallies(trial, fleets, uplink)
            spreads = {fleet.name: one for fleet, one in zip(fleets, by_fleet, strict=True)}
        else:
            tallies = _network_tallies(trial, fleets, uplink, warnings)
    except NoPredictionError as error:
        return Prediction(None, {}, [*warnings, f"no prediction: {error}"])
    failures = {fleet.name: tally.failure for fleet, tally in zip(fleets, tallies, strict=True)}
    return Prediction(Tally.of_all(tallies).failure, failures, warnings, spreads)


def _check_options(trial: Trial, fleets: Sequence[log.AgentStarted]) -> None:
    """Raise NoPredictionError for a trial that no formula covers, whatever its medium."""
    for fleet in fleets:
        check_max_tx(fleet.max_tx)
        check_fp("max_fp", fleet.max_fp)
    if not trial.counts.by_device:
        raise NoPredictionError("no message was sent")
    if min(fleet.max_fp for fleet in fleets) < trial.settings.max_fp and is_keyed(
        trial.settings.scheme
    ):
        raise NoPredictionError("the devices' --max-fp is below the station's")
    if any(fleet.backoff for fleet in fleets):
        raise NoPredictionError("backoff has no formula")
    if any(closed.send_probability < 1 for closed in trial.rounds):
        raise NoPredictionError("the station barred devices in some rounds, which has no formula")
    is_simulated = any(station.downlinks for station in trial.stations)
    if is_simulated or any(closed.polls for closed in trial.rounds):
        raise NoPredictionError(
            "downlink messages and polls add uplinks, tokens and airtime that no formula covers"
        )
    # An agent that still runs has yet to log the messages that it holds.
    running = (agent for agent in trial.agents if not agent.stopped)
    if trial.counts.unexplained > _MOST_UNLOGGED * trial.counts.offered + _held(trial, running):
        raise NoPredictionError("the load is unknown, since the devices' logs lack many messages")


def _held(trial: Trial, agents: Iterator[ProcessLog]) -> int:
    """The most delivered messages that these agents can plausibly have left unsettled."""
    rounds = [
        start.max_tx for agent in agents if isinstance(start := agent.start, log.AgentStarted)
    ]
    if not rounds:
        return 0
    return (max(rounds) + _LAG_ROUNDS) * max((closed.decoded for closed in trial.rounds), default=0)


def _network_tallies(
    trial: Trial, fleets: Sequence[LoggedFleet], uplink: Channel, warnings: list[str]
) -> list[Tally]:
    """The prediction where only the channel models lose datagrams. It adds to `warnings`."""
    if trial.counts.reasons[Reason.SUPERSEDED]:
        raise NoPredictionError("messages were given up for their devices' next ones")
    sizing = trial.sizing(id_bits(trial.counts.devices))
    random_loads = [_random_load(trial, fleet.group) for fleet in fleets]
    models, loads = [], []
    for fleet, load in zip(fleets, random_loads, strict=True):
        agent, counts = fleet.settings, fleet.group.counts
        sizes = dict(sorted(counts.sizes.items()))
        links = Links(uplink, fleet.downlink, sizes, agent.decoded_gain_db, fleet.own_uplink)
        # Other traffic is taken at its mean rate, where only its effect on other fleets matters.
        rounds = max(trial.timeline.length, 1)
        loads.append(load or Load(counts.offered / rounds, len(counts.devices), rounds, exact=True))
        repair = agent.confirm is not None
        models.append(
            FleetModel(links, sizing, agent.max_tx, repair=repair, exposure=loads[-1].exposure)
        )
        channels = [fleet.own_uplink or uplink, fleet.downlink]
        warnings += _of_fleet(fleet.name, warn_of_unlisted_devices(channels, counts.devices))
        if links.has_memory and not load:
            check_queued_share(_waiting_share(fleet.group, models[-1]))

    network = Network(sizing, models)
    allow_for_waiting(network, loads)
    barring = trial.settings.barring
    collapse = warn_of_collapse(network, loads, barring=barring) if all(random_loads) else []
    warnings += collapse
    models[0].links.check_formula()
    if collapse:
        check_stability(network, loads)
    if all(random_loads) and _ran_as_a_whole(trial, loads):
        tallies = predict_run(network, loads)
    else:
        tallies = predict_schedule(network, _starts(fleets))
    for model, tally in zip(models, tallies, strict=True):
        check_doubt(model, tally)
    check_load(network, loads, tallies)
    if any(model.repair for model in models):
        _check_repair(trial, network, Tally.of_all(tallies))
    return tallies


def _of_fleet(name: str | None, warnings: list[str]) -> list[str]:
    return warnings if name is None else [f"{name}: {warning}" for warning in warnings]


def _waiting_share(fleet: AgentGroup, model: FleetModel) -> float:
    """The share of messages that waited for their device's last one, or for its first frame."""
    counts = fleet.counts
    sent = sum(group.messages for group in counts.by_device.values())
    waited, downlink = float(counts.queued), model.states[1]
    # A message of the first rounds waits if its device has lost every frame so far.
    early = list(islice(counts.by_first_round, HISTORY))
    for round, new, _, _ in early:
        frames = round - early[0][0] + 1
        if frames < HISTORY:
            waited += new * downlink.chance_of_run(frames)
    waited += len(counts.by_device) * downlink.chance_of_run(HISTORY)
    return min(waited / max(sent, 1), 1)


def _starts(fleets: Sequence[LoggedFleet]) -> Iterator[tuple[int, Starts]]:
    """Each round in which messages were first sent, and how many of each fleet's were."""
    rows = [
        zip(fleet.group.counts.by_first_round, repeat(index)) for index, fleet in enumerate(fleets)
    ]
    for round, in_round in groupby(heapq.merge(*rows), key=lambda row: row[0][0]):
        starts = [0] * len(fleets)
        for (_, new, _, _), index in in_round:
            starts[index] = new
        yield round, tuple(starts)


def _check_repair(trial: Trial, network: Network, tally: Tally) -> None:
    """Raise NoPredictionError if the effects of repair that the model ignores would matter."""
    if tally.per_uplink(tally.fp_sum) > MOST_FP_UNDER_REPAIR:
        raise NoPredictionError(f"repair has no formula above an ε_fp of {MOST_FP_UNDER_REPAIR}")
    load_sets_loss = network.contention or trial.settings.hold_fp
    if load_sets_loss and trial.counts.empty_uplinks > _MOST_EMPTY * trial.counts.transmissions:
        raise NoPredictionError("repair's empty uplinks add much to the load, which sets the loss")


def _agent_settings(fleet: AgentGroup) -> log.AgentStarted:
    """The settings that a fleet's agents share. Raises NoPredictionError if missing or unequal."""
    starts = fleet.agent_settings
    if len(starts) < len(fleet.agents):
        raise NoPredictionError("a device's log lacks its first line, which holds its settings")
    unshared = {"poisson": None, "periodic": None, "traffic": None, "fleet": msgspec.UNSET}
    first, *others = (msgspec.structs.replace(s, source="", n=0, **unshared) for s in starts)
    if any(other != first for other in others):
        raise NoPredictionError(
            "the devices don't all have the same settings; describe unlike ones as fleets"
        )
    return first


def _own_uplink(trial: Trial, name: str | None, fleet: AgentGroup) -> Channel | None:
    """The model that the station applied to this fleet in place of its own, if it had one."""
    links = trial.settings.fleets or {}
    own = links.get(name or "")
    if own is None:
        return None
    first, last = (int(end, 16) for end in own.devices)
    if not all(first <= device <= last for device in fleet.counts.devices):
        raise NoPredictionError(f"the station has other identifiers for {name} than its devices")
    station = msgspec.structs.replace(trial.settings, file_digest=own.file_digest)
    return _channel("uplink", own.uplink, station)


def _channel(direction: str, spec: str, start: log.StationStarted | log.AgentStarted) -> Channel:
    """Reopen a logged channel model. Raises NoPredictionError if its file is gone or changed."""
    path = file_in(spec)
    try:
        channel = open_channel(direction, spec, start.airtime)
    except InputError:
        if path is None:
            raise
        channel = None
    if channel is None or channel.file_digest != start.file_digest:
        raise NoPredictionError(
            f"the {direction}'s file {path} is not here, or has changed since the run"
        )
    return channel


def _random_load(trial: Trial, fleet: AgentGroup) -> Load | None:
    """A fleet's combined load, or None unless all its devices have the same random traffic."""
    poissons = [start.poisson for start in fleet.agent_settings if start.poisson]
    means = [poisson.senders or poisson.arrivals or 0 for poisson in poissons]
    kinds = {
        (bool(poisson.senders), f"{mean / poisson.devices:.6g}", poisson.rounds)
        for poisson, mean in zip(poissons, means, strict=True)
    }
    if len(poissons) < len(fleet.agents) or len(kinds) != 1:
        return None
    [(top_up, _, rounds)] = kinds
    ran_for = max(trial.timeline.length, 1)
    devices = sum(poisson.devices for poisson in poissons)
    return Load(sum(means), devices, min(rounds or ran_for, ran_for), top_up=top_up)


def _ran_as_a_whole(trial: Trial, loads: Sequence[Load]) -> bool:
    """Whether one process and one station ran all these loads, from one round to their end."""
    starts = trial.agent_settings
    processes = {start.fleet.process if start.fleet else start.source for start in starts}
    if len(processes) > 1 or len(trial.stations) > 1 or trial.counts.reasons[Reason.STOPPED]:
        return False
    if not all(start.poisson and start.poisson.rounds for start in starts):
        return False
    # A device starts at most one message a round, so a load well beyond that needs more of the
    # station's rounds to finish.
    needed = max((load.rounds or 0) * max(load.mean / load.devices / 2, 1) for load in loads)
    return trial.stations[0].rounds > needed
