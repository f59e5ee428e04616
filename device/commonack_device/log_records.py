"""An agent's log records."""

from commonack.channels import Channel
from commonack.files.log import (
    VERSION,
    AgentStarted,
    MessageSettled,
    PeriodicLoad,
    PoissonLoad,
    RadioMeasured,
)
from commonack.ids import format_message
from commonack.options.device import DeviceConfig, cell_of
from commonack_device.core.outbox import Outcome, message_key
from commonack_device.emulation.lora_medium import LoraMedium
from commonack_device.emulation.medium import Medium
from commonack_device.traffic.sources import Periodic, Poisson, Replay, TopUp, Traffic


def start_record(
    config: DeviceConfig, downlink: Channel, traffic: Traffic | None, gain_db: float = 0
) -> AgentStarted:
    poisson = periodic = None
    if isinstance(traffic, Poisson):
        poisson = PoissonLoad(traffic.devices, traffic.arrivals, traffic.rounds)
    elif isinstance(traffic, TopUp):
        poisson = PoissonLoad(traffic.devices, None, traffic.rounds, traffic.senders)
    elif isinstance(traffic, Periodic):
        periodic = PeriodicLoad(traffic.devices, traffic.seconds, traffic.rounds)
    cell = cell_of(config)
    return AgentStarted(
        version=VERSION,
        max_tx=config.max_tx,
        max_fp=config.max_fp,
        downlink=config.downlink,
        airtime=config.airtime,
        poisson=poisson,
        decoded_gain_db=gain_db,
        file_digest=downlink.file_digest,
        confirm=config.confirm if config.repair else None,
        backoff=config.backoff,
        periodic=periodic,
        traffic=traffic.read if isinstance(traffic, Replay) else None,
        send_window=config.send_window,
        radio=config.radio,
        region=config.region if cell else None,
        sf=(config.sf or cell.frame_sf) if cell else None,
        sleep=config.sleep,
    )


def outcome_record(outcome: Outcome, last_round: int | None) -> MessageSettled:
    """The record of a message that was settled after the frame of `last_round`."""
    return MessageSettled(
        message=format_message(*message_key(outcome)),
        outcome="acked" if outcome.reason is None else "gave_up",
        reason=outcome.reason,
        transmissions=outcome.transmissions,
        payload_bytes=outcome.payload_bytes,
        first_round=outcome.first_round,
        round=outcome.round,
        empty_uplinks=outcome.empty_uplinks,
        resent_in=outcome.resent_in,
        delay_s=None if outcome.delay_s is None else round(outcome.delay_s, 4),
        settled_after=last_round,
    )


def radio_records(medium: Medium) -> list[RadioMeasured]:
    """The record of a medium's radio model, if it has one. Write it once its fleets stop."""
    return [RadioMeasured(*medium.totals())] if isinstance(medium, LoraMedium) else []
