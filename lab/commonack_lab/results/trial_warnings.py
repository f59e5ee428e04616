"""What a summary says in words about the run itself.

Warnings tell of its incidents, its logs and any overload. Notes explain a figure that is right, but
may surprise.
"""

from collections.abc import Iterator, Mapping
from statistics import fmean

from commonack import incidents
from commonack.errors import InputError
from commonack.files.channel_option import file_in, open_channel
from commonack.ids import id_bits
from commonack.lora.air import Loss
from commonack.lora.cell import energy_mj
from commonack_lab.analysis.prediction import overload
from commonack_lab.results.trials import Trial

# Under backoff, an overload of this many rounds is worth a warning even if no message fails.
_LONG_OVERLOAD = 100
_COLLISIONS = Loss.INTERFERENCE, Loss.NO_DEMODULATOR
# In a quiet cell, so many messages may fail in one round by chance.
_FEW_MESSAGES = 10
# A frame is too long if its length adds this much to the chance of losing it.
_LOSS_BY_LENGTH = 0.5
# That chance is the mean over at most this many devices.
_SAMPLE = 100
# The wait for first frames gets a note once it takes this share of the energy.
_LARGE_ENERGY_SHARE = 0.2


def warnings_of(trial: Trial, incident_counts: Mapping[str, int], lost_uplinks: int) -> list[str]:
    return [
        *_incident_warnings(trial, incident_counts, lost_uplinks),
        *_coverage_warnings(trial),
        *_overload_warnings(trial),
        *_crowded_air(trial),
    ]


def notes_of(trial: Trial, frame_bits: int) -> list[str]:
    """`frame_bits` is the mean length of a frame's payload."""
    return [*_long_frame(trial, frame_bits), *_first_wait(trial)]


def _long_frame(trial: Trial, bits: int) -> Iterator[str]:
    """A note, if a downlink's formula loses most frames that it would carry if they were short."""
    sizing, devices = trial.sizing(32), sorted(trial.counts.devices) or [0]
    for spec, airtime in dict.fromkeys((a.downlink, a.airtime) for a in trial.agent_settings):
        try:
            channel = open_channel("downlink", spec, airtime)
        except InputError:
            # Its file or its plug-in is not here, which the prediction warns of.
            continue
        links = [channel.link(device) for device in devices[:: len(devices) // _SAMPLE + 1]]
        if not all(link.has_formula and link.depends_on_length for link in links):
            continue
        sizes = (channel.bits(sizing.frame_bytes(b), b // 8) for b in (bits, 8))
        loss, least = (fmean(link.loss(n) for link in links) for n in sizes)
        if loss - least > _LOSS_BY_LENGTH:
            yield (
                f"the frame is too long for the downlink {spec}, which loses {loss:.1%} of those "
                f"of {sizing.frame_bytes(bits)} bytes; --ack-bits auto finds the best length"
            )


def _first_wait(trial: Trial) -> Iterator[str]:
    """A note, if the run is so short that sleeping devices' first listening swells its energy."""
    cells = [agent.radio for agent in trial.agents if agent.radio]
    if not (cells and all(agent.sleep for agent in trial.agent_settings)):
        return
    energy = sum(energy_mj(c.sending_s, c.listening_s, c.devices * c.seconds) for c in cells)
    # On average a device listens for half a round until a frame starts, and then to that frame.
    period = trial.settings.round_ms / 1000
    wait = period / 2 + max(c.downlink_s for c in cells) / max(trial.timeline.length, 1)
    seconds = len(trial.counts.devices) * wait
    if energy and (share := energy_mj(0, seconds, seconds) / energy) > _LARGE_ENERGY_SHARE:
        yield (
            f"about {min(share, 1):.0%} of the energy went on each device's wait for its first "
            "frame, which it pays only once; more --rounds give the lasting figure"
        )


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
