"""Telling the user when no frames arrive."""

import logging
from collections.abc import Mapping

from commonack.errors import Drop, RunError

_WARN_SECONDS = 3.0
_WARN_ROUNDS = 5

_logger = logging.getLogger("commonack")


class SilenceWatch:
    """Warns of each silence once, and ends a wait for the first frame after `timeout` seconds."""

    def __init__(self, where: str, timeout: float, now: float) -> None:
        self._where = where
        self._timeout = timeout
        self._started = now
        self._warned = False

    def check(
        self, now: float, last_frame: float | None, period: float, incidents: Mapping[str, int]
    ) -> None:
        """Raises RunError if no frame has ever come and the timeout has passed."""
        silence = now - (self._started if last_frame is None else last_frame)
        if last_frame is None and 0 < self._timeout < silence:
            raise RunError(self._describe(silence, incidents))
        silent = silence > max(_WARN_SECONDS, _WARN_ROUNDS * period)
        if silent and not self._warned:
            _logger.warning("%s", self._describe(silence, incidents))
        elif self._warned and not silent:
            _logger.info("hearing frames on %s", self._where)
        self._warned = silent

    def _describe(self, silence: float, incidents: Mapping[str, int]) -> str:
        if incidents.get(Drop.SHORT_TAG):
            advice = "the station's tags have 4 bytes; accept them with --tag-bytes 4"
        elif incidents.get(Drop.UNKEYED):
            advice = "the station's frames list identifiers, which --keyed-only refuses"
        elif incidents.get(Drop.BAD_TAG):
            advice = "what arrives has a wrong tag; check that --key-file is the station's network"
        else:
            advice = (
                "check that the station runs with the same --group, and that multicast reaches "
                "this host (--interface here, --listen and --ttl there)"
            )
        return f"no frames heard on {self._where} for {silence:.0f} s: {advice}"
