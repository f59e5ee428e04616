"""Telling the user when no frames arrive."""

import logging
from collections.abc import Mapping

from commonack.errors import Drop, RunError
from commonack_device.link.link import Link
from commonack_device.link.sockets import Sockets

# A silence is warned of once it exceeds both this many seconds and this many rounds.
_WARN_SECONDS = 3.0
_WARN_ROUNDS = 5
_COST = ". Messages are given up meanwhile; --wait-for-station would keep them"

_logger = logging.getLogger("commonack")


class FrameWatchdog:
    """Warns once each time frames stop, and fails if none comes in the first `timeout` seconds.

    A `timeout` of 0 waits for ever. `uses_up_transmissions` says that devices go on sending during
    a silence, and so use up their transmissions; the warning then mentions that. Until the first
    frame states the round length, a silence is warned of after `patience` seconds.
    """

    def __init__(
        self,
        timeout: float,
        now: float,
        *,
        uses_up_transmissions: bool = False,
        patience: float = _WARN_SECONDS,
    ) -> None:
        self._patience = patience
        self._uses_up_transmissions = uses_up_transmissions
        self._timeout = timeout
        self._started = now
        self.silent = False

    def check(self, link: Link, now: float, incidents: Mapping[str, int]) -> None:
        """Log when frames stop or resume. Raises RunError if the first frame has timed out.

        `incidents` counts the dropped datagrams by reason, which selects the advice to give.
        """
        sockets, last_frame = link.sockets, link.last_frame_at
        if sockets is None:
            # The station's name is still unknown, which the link reports itself.
            return
        silence = now - (self._started if last_frame is None else last_frame)
        if last_frame is None and 0 < self._timeout < silence:
            raise RunError(_describe(sockets, silence, incidents))
        usual = max(_WARN_SECONDS, _WARN_ROUNDS * link.period)
        silent = silence > (self._patience if last_frame is None else usual)
        if silent and not self.silent:
            cost = _COST if self._uses_up_transmissions and last_frame is not None else ""
            _logger.warning("%s%s", _describe(sockets, silence, incidents), cost)
        elif self.silent and not silent:
            _logger.info("hearing frames")
        self.silent = silent


def _describe(sockets: Sockets, silence: float, incidents: Mapping[str, int]) -> str:
    if incidents.get(Drop.SHORT_TAG):
        advice = "the station's tags have 4 bytes; accept them with --tag-bytes 4"
    elif incidents.get(Drop.UNKEYED):
        advice = "the station's frames list identifiers, which --keyed-only refuses"
    elif incidents.get(Drop.BAD_TAG):
        advice = "what arrives has a wrong tag; check that --key-file is the station's network"
    elif incidents.get(Drop.FOREIGN):
        advice = (
            "what arrives is foreign; if the station's scheme is a plug-in, name it in --scheme"
        )
    elif sockets.unicast:
        advice = "check that a station runs at --station, with this key and a --delivery that fits"
    else:
        advice = (
            "check that the station runs with the same --group, and that multicast reaches this "
            "host (--interface here, --listen and --ttl there), or use unicast; see --delivery"
        )
    return f"no frames heard {sockets.where} for {silence:.0f} s: {advice}"
