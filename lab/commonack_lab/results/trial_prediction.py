"""A trial's predicted failure, from its settings and its traffic, and never from its outcomes.

This turns the logs into the inputs of the formulas in analysis/prediction/. A case that they don't
cover raises NoPredictionError, whose reason becomes a warning.
"""

import msgspec

from commonack.channels import Channel
from commonack.errors import InputError
from commonack.files import log
from commonack.files.channel_option import file_in, open_channel
from commonack.ids import id_bits
from commonack.lora.cell import parse_cell
from commonack.lora.regions import DEFAULT_REGION, get_region
from commonack.options.device import check_max_tx
from commonack.schemes import is_keyed
from commonack.schemes.base import check_fp
from commonack.wire.frame import check_round_ms
from commonack.wire.uplink import uplink_overhead
from commonack_device.core.outbox import Reason
from commonack_lab.analysis.prediction.cell import CellLoad, CellModel
from commonack_lab.analysis.prediction.links import (
    Links,
    NoPredictionError,
    warn_of_unlisted_devices,
)
from commonack_lab.analysis.prediction.loads import (
    Load,
    allow_for_waiting,
    check_queued_share,
    predict_run,
    predict_schedule,
    warn_of_collapse,
)
from commonack_lab.analysis.prediction.network import MOST_FP_UNDER_REPAIR, Network, Tally
from commonack_lab.results.trials import Trial

# Where the loss depends on the load, a prediction ignores at most this many empty uplinks for each
# ordinary one.
_MOST_EMPTY = 0.1


def predict_trial(trial: Trial) -> tuple[float | None, list[str]]:
    """The predicted failure rate if there is one, and warnings about how far it can be trusted.

    Raises InputError if the logged settings are impossible.
    """
    warnings: list[str] = []
    try:
        agent = _agent_settings(trial)
        _check_options(trial, agent)
        uplink = _channel("uplink", trial.settings.uplink, trial.settings)
        downlink = _channel("downlink", agent.downlink, agent)
        if agent.radio:
            tally = _cell_tally(trial, agent, agent.radio, uplink, downlink)
        else:
            tally = _network_tally(trial, agent, uplink, downlink, warnings)
    except NoPredictionError as error:
        return None, [*warnings, f"no prediction: {error}"]
    return tally.failure, warnings


def _check_options(trial: Trial, agent: log.AgentStarted) -> None:
    """Raise NoPredictionError for a trial that no formula covers, whatever its medium."""
    check_max_tx(agent.max_tx)
    check_fp("max_fp", agent.max_fp)
    if not trial.counts.by_device:
        raise NoPredictionError("no message was sent")
    if agent.max_fp < trial.settings.max_fp and is_keyed(trial.settings.scheme):
        raise NoPredictionError("the devices' --max-fp is below the station's")
    if agent.backoff:
        raise NoPredictionError("backoff has no formula")
    if any(closed.send_probability < 1 for closed in trial.rounds):
        raise NoPredictionError("the station barred devices in some rounds, which has no formula")


def _network_tally(
    trial: Trial, agent: log.AgentStarted, uplink: Channel, downlink: Channel, warnings: list[str]
) -> Tally:
    """The prediction where only the channel models lose datagrams. It adds to `warnings`."""
    counts = trial.counts
    if counts.reasons[Reason.SUPERSEDED]:
        raise NoPredictionError("messages were given up for their devices' next ones")
    links = Links(uplink, downlink, dict(sorted(counts.sizes.items())), agent.decoded_gain_db)
    repair = agent.confirm is not None
    network = Network(links, trial.sizing(links.id_bits), agent.max_tx, repair=repair)

    warnings += warn_of_unlisted_devices([uplink, downlink], counts.devices)
    load = _random_load(trial)
    if load:
        allow_for_waiting(network, load)
        warnings += warn_of_collapse(network, load, barring=trial.settings.barring)
    elif links.has_memory:
        sent = sum(group.messages for group in counts.by_device.values())
        check_queued_share(counts.queued / sent)
    links.check_formula()
    if load and (rounds := _rounds_of_whole_run(trial)):
        tally = predict_run(network, load, rounds)
    else:
        starts = ((first_round, new) for first_round, new, _, _ in counts.by_first_round)
        tally = predict_schedule(network, starts)
    if repair:
        _check_repair(trial, network, tally)
    return tally


def _cell_tally(
    trial: Trial, agent: log.AgentStarted, radio: str, uplink: Channel, downlink: Channel
) -> Tally:
    """The prediction where the devices also share the air of a radio's cell."""
    periodic = trial.agent_settings[0].periodic
    if not periodic or len(trial.agents) > 1 or agent.confirm is not None:
        raise NoPredictionError("--radio has a formula only for --period, without --repair")
    cell = parse_cell(radio, get_region(agent.region or DEFAULT_REGION))
    check_round_ms(trial.settings.round_ms)
    # Periodic messages all have one size, and the highest identifier sets the bits of all.
    device, payload_bytes = max(trial.counts.sizes)
    bits = id_bits([device])
    uplink_bytes = uplink_overhead(bits) + payload_bytes
    load = CellLoad(periodic.devices, periodic.period, uplink_bytes, agent.send_window)
    model = CellModel(cell, load, uplink, downlink)
    period = trial.settings.round_ms / 1000
    return model.predict(trial.sizing(bits), agent.sf or cell.frame_sf, period, agent.max_tx)


def _check_repair(trial: Trial, network: Network, tally: Tally) -> None:
    """Raise NoPredictionError if the effects of repair that the model ignores would matter."""
    if tally.per_uplink(tally.fp_sum) > MOST_FP_UNDER_REPAIR:
        raise NoPredictionError(f"repair has no formula above an ε_fp of {MOST_FP_UNDER_REPAIR}")
    load_sets_loss = network.contention or trial.settings.hold_fp
    if load_sets_loss and trial.counts.empty_uplinks > _MOST_EMPTY * trial.counts.transmissions:
        raise NoPredictionError("repair's empty uplinks add much to the load, which sets the loss")


def _agent_settings(trial: Trial) -> log.AgentStarted:
    """The settings that all the agents share. Raises NoPredictionError if missing or unequal."""
    starts = trial.agent_settings
    if len(starts) < len(trial.agents):
        raise NoPredictionError("a device's log lacks its first line, which holds its settings")
    first, *others = (
        msgspec.structs.replace(s, source="", n=0, poisson=None, periodic=None, traffic=None)
        for s in starts
    )
    if any(other != first for other in others):
        raise NoPredictionError("the devices don't all have the same settings")
    return first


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


def _mean_of(poisson: log.PoissonLoad) -> float:
    """The mean of --senders or of --arrivals, whichever the load has."""
    return poisson.senders or poisson.arrivals or 0


def _random_load(trial: Trial) -> Load | None:
    """The agents' combined load, or None unless all their devices have the same random traffic."""
    poissons = [start.poisson for start in trial.agent_settings if start.poisson]
    loads = [
        Load(_mean_of(poisson), poisson.devices, top_up=bool(poisson.senders))
        for poisson in poissons
    ]
    kinds = {(load.top_up, f"{load.mean / load.devices:.6g}") for load in loads}
    if len(loads) < len(trial.agents) or len(kinds) != 1:
        return None
    mean, devices = sum(load.mean for load in loads), sum(load.devices for load in loads)
    return Load(mean, devices, top_up=loads[0].top_up)


def _rounds_of_whole_run(trial: Trial) -> int | None:
    """The number of rounds of load, if one agent and one station ran it to the end. Else None."""
    poisson, *others = (start.poisson for start in trial.agent_settings)
    if others or len(trial.stations) > 1 or not (poisson and poisson.rounds):
        return None
    stopped = trial.counts.reasons[Reason.STOPPED]
    # A device starts at most one message a round, so a load well beyond that needs more of the
    # station's rounds to finish.
    per_device = _mean_of(poisson) / poisson.devices
    [station] = trial.stations
    too_short = station.rounds <= poisson.rounds * max(per_device / 2, 1)
    return None if stopped or too_short else poisson.rounds
