"""What a station's core needs to know of its configuration."""

from typing import NamedTuple

from commonack.channels import Channel
from commonack.sizing import Sizing


class RoundSettings(NamedTuple):
    """The length of a round, the scheme and size of its frames, and the model of uplink loss.

    The core takes this in place of a StationConfig, which reads the files of channel models.
    `seed` decides which uplinks a frame leaves out when it can't hold them all, and `barring` is
    the option of that name.
    """

    round_ms: int
    sizing: Sizing
    uplink: Channel
    seed: int
    barring: bool
