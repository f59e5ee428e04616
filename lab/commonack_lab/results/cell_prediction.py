"""The part of a trial's prediction that is for a radio's cell, whose devices share the air."""

from collections.abc import Sequence

from commonack.channels import Channel
from commonack.ids import id_bits
from commonack.lora.cell import Cell, parse_cell
from commonack.lora.regions import DEFAULT_REGION, get_region
from commonack.wire.frame import check_round_ms
from commonack.wire.uplink import uplink_overhead
from commonack_lab.analysis.prediction.cell import CellFleet, CellModel, CellRun
from commonack_lab.analysis.prediction.cell_limits import check_air, check_run, spread_from_others
from commonack_lab.analysis.prediction.links import NoPredictionError
from commonack_lab.analysis.prediction.network import Tally
from commonack_lab.results.trials import LoggedFleet, Trial


def cell_tallies(
    trial: Trial, fleets: Sequence[LoggedFleet], uplink: Channel
) -> tuple[list[Tally], list[float]]:
    """Each fleet's totals for one round, and its `Prediction.spreads`. Raises NoPredictionError."""
    starts = trial.agent_settings
    if len({start.fleet.process if start.fleet else start.source for start in starts}) > 1:
        raise NoPredictionError("the devices are in several processes, which don't share the air")
    agent = fleets[0].settings
    cell = parse_cell(agent.radio or "", get_region(agent.region or DEFAULT_REGION))
    check_round_ms(trial.settings.round_ms)
    model = CellModel(cell, [_cell_fleet(cell, fleet, uplink) for fleet in fleets])
    lengths = {start.periodic.rounds for start in starts if start.periodic}
    if len(lengths) > 1:
        raise NoPredictionError("--radio has a formula only for fleets with the same --rounds")
    ran_for = max(trial.timeline.length, 1)
    run = CellRun(
        model,
        trial.sizing(id_bits(trial.counts.devices)),
        agent.sf or cell.frame_sf,
        trial.settings.round_ms / 1000,
        [fleet.settings.max_tx for fleet in fleets],
        min(lengths.pop() or ran_for, ran_for),
    )
    fates = run.mean_fates()
    check_air(run, fates)
    spreads = spread_from_others(run, fates)
    check_run(run, fates, spreads)
    return run.tallies(fates), spreads.tolist()


def _cell_fleet(cell: Cell, fleet: LoggedFleet, uplink: Channel) -> CellFleet:
    agent, periodic = fleet.settings, fleet.group.agent_settings[0].periodic
    if periodic is None or agent.confirm is not None:
        raise NoPredictionError("--radio has a formula only for --period, without --repair")
    # Periodic messages all have one size, and the highest identifier sets the bits of all.
    device, payload_bytes = max(fleet.group.counts.sizes)
    return CellFleet(
        devices=periodic.devices,
        period=periodic.period,
        uplink_bytes=uplink_overhead(id_bits([device])) + payload_bytes,
        send_window=agent.send_window,
        sleep=agent.sleep,
        ring=cell.ring(agent.distance_m or None),
        uplink=uplink if uplink.contention else fleet.own_uplink or uplink,
        downlink=fleet.downlink,
    )
