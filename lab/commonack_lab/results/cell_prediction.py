"""The part of a trial's prediction that is for a radio's cell, whose devices share the air."""

from collections.abc import Sequence

from commonack.channels import Channel
from commonack.ids import id_bits
from commonack.lora.cell import parse_cell
from commonack.lora.regions import DEFAULT_REGION, get_region
from commonack.wire.frame import check_round_ms
from commonack.wire.uplink import uplink_overhead
from commonack_lab.analysis.prediction.cell import CellLoad, CellModel
from commonack_lab.analysis.prediction.links import NoPredictionError
from commonack_lab.analysis.prediction.network import Tally
from commonack_lab.results.trials import LoggedFleet, Trial


def cell_tallies(trial: Trial, fleets: Sequence[LoggedFleet], uplink: Channel) -> list[Tally]:
    """The prediction where the devices also share the air of a radio's cell."""
    [(_, group, agent, _, downlink), *_] = fleets
    periodic = group.agent_settings[0].periodic
    if not (periodic and agent.radio) or len(trial.agents) > 1 or agent.confirm is not None:
        raise NoPredictionError("--radio has a formula only for --period, without --repair")
    cell = parse_cell(agent.radio, get_region(agent.region or DEFAULT_REGION))
    check_round_ms(trial.settings.round_ms)
    # Periodic messages all have one size, and the highest identifier sets the bits of all.
    device, payload_bytes = max(trial.counts.sizes)
    bits = id_bits([device])
    uplink_bytes = uplink_overhead(bits) + payload_bytes
    load = CellLoad(periodic.devices, periodic.period, uplink_bytes, agent.send_window)
    model = CellModel(cell, load, uplink, downlink)
    period = trial.settings.round_ms / 1000
    return [model.predict(trial.sizing(bits), agent.sf or cell.frame_sf, period, agent.max_tx)]
