"""What counts as overload in a summary or a plan, and the options that help against it."""

from commonack.channels.base import ContentionModel
from commonack.channels.capacity import contention_levels
from commonack.sizing import Sizing

# Overload gets a warning once it fails this many messages or, in a short run, this share of them.
_MANY_MESSAGES = 10
_LARGE_SHARE = 0.25
# A gateway reports only the uplinks that it decodes, and in a burst those are fewer than usual.
CELL_REMEDY = (
    "--barring can't see collisions on the air, so against a burst give the devices --backoff or "
    "a larger --max-tx (docs/bursts.md)"
)


def most_senders(contention: ContentionModel) -> float:
    """The uplinks a round beyond which collisions overload the channel."""
    return contention_levels(contention).most


def is_overloaded(
    sizing: Sizing, contention: ContentionModel | None, uplinks: float, decoded: float
) -> bool:
    """Whether a round with this many uplinks, and this many decoded, would start barring."""
    if contention and uplinks > most_senders(contention):
        return True
    return decoded > sizing.split.segments * sizing.capacity


def deserves_warning(failed_in_overload: float, messages: float) -> bool:
    return failed_in_overload >= min(_MANY_MESSAGES, _LARGE_SHARE * messages) > 0


def remedy(*, backoff_helps: bool) -> str:
    """The end of a warning. Backoff is no help against a steady load, or if it is on already."""
    advice = "--barring would make messages wait instead"
    return (
        f"{advice}, and so may --backoff if few more arrive meanwhile" if backoff_helps else advice
    )
