"""The fleets of one process, on the medium that they share, each with a log of its own."""

from collections.abc import Callable, Sequence

from msgspec import UNSET

from commonack.channels import Channel
from commonack.files.log import (
    VERSION,
    AgentStarted,
    FleetPart,
    Log,
    MessageSettled,
    PeriodicLoad,
    PoissonLoad,
    RadioMeasured,
    Stopped,
)
from commonack.ids import format_message
from commonack.keys import DeviceKey, RootKey
from commonack.options.device import DeviceConfig, cell_of, downlink_channel
from commonack_device.core.outbox import Outcome, Reason, message_key
from commonack_device.emulation.fleet import Fleet, new_medium
from commonack_device.emulation.lora_medium import LoraMedium
from commonack_device.emulation.messages import Journal
from commonack_device.fleets import FleetSettings
from commonack_device.traffic.sources import Periodic, Poisson, Replay, TopUp, Traffic


class FleetGroup:
    """What an agent or the simulator runs. The driver passes datagrams to and from `medium`.

    The first fleet writes to `log`, which also takes what concerns the whole process, and only that
    fleet keeps a `journal`. Raises InputError if the file of a channel model is wrong.
    """

    def __init__(
        self,
        key: RootKey | DeviceKey,
        settings: Sequence[FleetSettings],
        log: Log,
        *,
        seed: int,
        new_boot: Callable[[], int],
        journal: Journal | None = None,
    ) -> None:
        assert journal is None or len(settings) == 1
        self.medium = new_medium(key, settings[0].config, seed)
        self.fleets: list[Fleet] = []
        self._logs = [log, *(log.another() for _ in settings[1:])]
        self._starts: list[AgentStarted] = []
        for one in settings:
            downlink = downlink_channel(one.config, seed)
            self.fleets.append(
                Fleet(
                    self.medium,
                    key,
                    one.config,
                    downlink,
                    one.traffic,
                    seed=seed,
                    new_boot=new_boot,
                    journal=journal,
                )
            )
            start = start_record(one.config, downlink, one.traffic)
            if one.name is not None:
                start.fleet = FleetPart(one.name, one.order, log.source)
            self._starts.append(start)

    @property
    def finished(self) -> bool:
        return all(fleet.finished for fleet in self.fleets)

    def set_draining(self, *, on: bool) -> None:
        for fleet in self.fleets:
            fleet.set_draining(on=on)

    def abandon(self, reason: Reason) -> None:
        for fleet in self.fleets:
            fleet.abandon(reason)

    def take_outcomes(self) -> list[Outcome]:
        """The messages settled since the last call. It logs all but those kept for a restart."""
        taken: list[Outcome] = []
        for fleet, log in zip(self.fleets, self._logs, strict=True):
            if outcomes := fleet.messages.take_outcomes():
                taken += outcomes
                if log.enabled:
                    last_round = self.medium.downlink.last_round
                    settled = (one for one in outcomes if one.reason is not Reason.KEPT)
                    log.write(*(outcome_record(one, last_round) for one in settled))
        return taken

    def log_start(self, decoded_gain_db: float = 0) -> None:
        for start, log in zip(self._starts, self._logs, strict=True):
            start.decoded_gain_db = decoded_gain_db
            log.write(start)

    def log_radio(self) -> None:
        """Log the totals of the radio model, if there is one. Call it once the fleets stop."""
        if isinstance(self.medium, LoraMedium):
            self._logs[0].write(RadioMeasured(*self.medium.totals()))

    def log_stop(self) -> None:
        for log in self._logs:
            log.write(Stopped())


def start_record(config: DeviceConfig, downlink: Channel, traffic: Traffic | None) -> AgentStarted:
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
        distance_m=UNSET if config.distance_m is None else str(config.distance_m),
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
