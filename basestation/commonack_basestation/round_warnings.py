"""What a station tells its operator at the end of a round."""

from commonack.ids import format_device, format_message
from commonack.incidents import explain_lateness, fitting_round_ms
from commonack.problems import LimitedWarnings
from commonack_basestation.core import overload
from commonack_basestation.core.station import ClosedRound

_OVERLOADS = {
    overload.COLLISIONS: "too many uplinks collide",
    overload.FRAME: "more uplinks are decoded than a frame can acknowledge",
    overload.SOCKET: "the socket drops uplinks",
}


class RoundWarnings:
    """Warns of faulty devices, overload and late uplinks, at a bounded rate."""

    def __init__(self, period: float) -> None:
        self._period = period
        # Each topic has its own limit, so that many faulty devices don't hide the others.
        self._about_devices, self._about_load = LimitedWarnings(), LimitedWarnings()
        self._suggested_ms = 0

    def end_round(self, closed: ClosedRound, late_s: float | None, now: float) -> None:
        """`late_s` is the worst lateness of an uplink so far, if it has been measured."""
        self._warn_of_devices(closed, now)
        if closed.overloaded:
            text = f"{_OVERLOADS[closed.overloaded]}, so devices are told to thin out"
            self._about_load.warn(closed.overloaded, text, now)
        if late_s is not None:
            fitting_ms = fitting_round_ms(late_s, self._period)
            if fitting_ms > self._suggested_ms:
                self._suggested_ms = fitting_ms
                self._about_load.warn(fitting_ms, explain_lateness(late_s, self._period), now)

    def _warn_of_devices(self, closed: ClosedRound, now: float) -> None:
        for uplink in closed.changed:
            text = (
                f"device 0x{format_device(uplink.device)} has sent another payload as the message "
                f"{format_message(uplink.device, uplink.number)}, which is not acknowledged; its "
                "firmware must draw a new random boot at each start"
            )
            self._about_devices.warn(("changed", uplink.device), text, now)
        for device in closed.shared:
            text = (
                f"device 0x{format_device(device)} is sending under two boots at once, so two "
                "devices have this identifier; give each its own. Until then, concat and enum "
                "acknowledge neither"
            )
            self._about_devices.warn(("shared", device), text, now)
