"""A summary's warnings about the run itself: its incidents, its logs and any overload."""

from collections.abc import Iterator, Mapping

from commonack import incidents
from commonack.files.channel_option import file_in, open_channel
from commonack.ids import id_bits
from commonack.lora.air import Loss
from commonack_lab.analysis.prediction import overload
from commonack_lab.results.trials import Trial

# Under backoff, an overload of this many rounds is worth a warning even if no message fails.
_LONG_OVERLOAD = 100
_COLLISIONS = Loss.INTERFERENCE, Loss.NO_DEMODULATOR
# In a quiet cell, so many messages may fail in one round by chance.
_FEW_MESSAGES = 10


def warnings_of(trial: Trial, incident_counts: Mapping[str, int], lost_uplinks: int) -> list[str]:
    return [
        *_incident_warnings(trial, incident_counts, lost_uplinks),
        *_coverage_warnings(trial),
        *_overload_warnings(trial),
        *_crowded_air(trial),
    ]


def _incident_warnings(trial: Trial, counts: Mapping[str, int], lost_uplinks: int) -> Iterator[str]:
    for name, count in sorted(counts.items()):
        if incidents.deserves_warning(name, count):
            yield incidents.explain(name, count)
    if late_s := max(station.late_s for station in trial.stations):
        yield incidents.explain_lateness(late_s, trial.settings.round_ms / 1000)
    if lost_uplinks:
        yield f"lost_uplinks = {lost_uplinks}: uplinks lost to no channel model"


def _coverage_warnings(trial: Trial) -> Iterator[str]:
    """Warnings that the figures cover less than a whole run, such as for missing log records."""
    counts, reasons = trial.counts, trial.counts.reasons
    omissions = {
        "messages given up because their agent was stopped": reasons["stopped"],
        "messages given up unsent, because their device heard no frame": reasons["no_frames"],
        "acknowledged messages left out, because no station's log has their round": counts.unjudged,
        "delivered messages that no device's log accounts for": counts.unexplained,
        "records missing from the logs": sum(
            process.numbers.missing for process in (*trial.stations, *trial.agents)
        ),
        "stations still running or killed, or whose log has lost its tail": sum(
            not station.stopped for station in trial.stations
        ),
        "agents still running or killed, whose unsettled messages are not counted": sum(
            not agent.stopped for agent in trial.agents
        ),
    }
    return (f"{what}: {count}" for what, count in omissions.items() if count)


def _overload_warnings(trial: Trial) -> Iterator[str]:
    """A warning, if many of the failed messages ended in rounds that barring would have eased.

    Backoff turns those failures into delay, so under it a long overload is warned of too.
    There is none under `--senders`, which sets the load of every round on purpose.
    """
    station, agents, counts = trial.settings, trial.agent_settings, trial.counts
    backoff = any(agent.backoff for agent in agents)
    if station.barring or any(a.poisson and a.poisson.senders for a in agents):
        return
    if counts.succeeded == counts.offered and not backoff:
        return
    contention = None
    if file_in(station.uplink) is None:
        contention = open_channel("uplink", station.uplink, station.airtime).contention
    sizing = trial.sizing(id_bits(counts.devices))
    overloaded = failed = 0
    for closed in trial.rounds:
        if overload.is_overloaded(sizing, contention, closed.received, closed.decoded):
            overloaded += 1
            failed += counts.failed_by_last_round[closed.round]
    if overload.deserves_warning(failed, counts.offered):
        backoff_helps = not (backoff or any(agent.poisson for agent in agents))
        yield (
            f"overload made {failed:,} messages fail, and lasted {overloaded:,} of the rounds; "
            f"{overload.remedy(backoff_helps=backoff_helps)}"
        )
    elif backoff and overloaded >= _LONG_OVERLOAD:
        yield (
            f"overload lasted {overloaded:,} of the rounds despite backoff; "
            "--barring would get more through in them"
        )


def _crowded_air(trial: Trial) -> Iterator[str]:
    """A warning, if many messages failed while a cell's uplinks collided, as in a burst.

    A round counts if more messages had their last chance in it than the station decoded uplinks.
    """
    cells = [agent.radio.losses for agent in trial.agents if agent.radio]
    collided = sum(cell.get(loss, 0) for cell in cells for loss in _COLLISIONS)
    if not collided:
        return
    failed = 0
    for closed in trial.rounds:
        ended = trial.counts.failed_by_last_round[closed.round]
        failed += ended if ended > max(closed.decoded, _FEW_MESSAGES) else 0
    # Most of the failed messages' uplinks must have collided, and not been lost in another way.
    max_tx = min((agent.max_tx for agent in trial.agent_settings), default=1)
    if failed and 2 * collided >= failed * max_tx:
        yield f"{failed:,} messages failed while uplinks crowded the air; {overload.CELL_REMEDY}"
