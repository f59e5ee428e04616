"""What a device's core needs to know of its configuration."""

from typing import NamedTuple

from commonack.schemes.plugin import PluggedScheme


class ProtocolSettings(NamedTuple):
    """The options that affect a device's protocol, each in the field of its name.

    `confirm` is None without repair, and `plugins` are those that `scheme` names. The core takes
    this in place of a DeviceConfig, which does I/O: it reads the files of channel models.
    """

    max_tx: int
    confirm: float | None
    max_fp: float
    tag_bytes: int
    keyed_only: bool
    backoff: bool
    plugins: tuple[PluggedScheme, ...] = ()
