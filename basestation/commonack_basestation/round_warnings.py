"""What a station tells its operator at the end of a round."""

from collections import defaultdict
from collections.abc import Callable

from commonack.errors import Drop
from commonack.ids import format_device, format_message
from commonack.incidents import explain_lateness, fitting_round_ms
from commonack.net.addresses import SocketAddress, format_source
from commonack.problems import LimitedWarnings
from commonack_basestation.core import overload
from commonack_basestation.core.closed_round import ClosedRound
from commonack_basestation.core.rejects import Reject

_OVERLOADS = {
    overload.COLLISIONS: "too many uplinks collide",
    overload.FRAME: "more uplinks are decoded than a frame can acknowledge",
    overload.SOCKET: "the socket drops uplinks",
}


class RoundWarnings:
    """Warns of faulty devices, overload and late uplinks, at a bounded rate."""

    def __init__(self, period: float, explain: Callable[[Reject], str]) -> None:
        self._period = period
        self._explain = explain
        # Each topic has its own limit, so that neither junk nor many faulty devices hide the rest.
        self._about_devices, self._about_load = LimitedWarnings(), LimitedWarnings()
        self._about_rejects: defaultdict[Drop, LimitedWarnings] = defaultdict(LimitedWarnings)
        self._suggested_ms = 0

    def end_round(self, closed: ClosedRound, late_s: float | None, now: float) -> None:
        """`late_s` is the worst lateness of an uplink so far, if it has been measured."""
        self._warn_of_devices(closed, now)
        self._warn_of_a_reject(closed.rejects, now)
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
                f"{_name(uplink.device, uplink.source)} has sent another payload as the message "
                f"{format_message(uplink.device, uplink.number)}, which is not acknowledged; its "
                "firmware must draw a new random boot at each start"
            )
            self._about_devices.warn(("changed", uplink.device), text, now)
        for uplink in closed.shared:
            text = (
                f"device 0x{format_device(uplink.device)} is sending under two boots at once, so "
                f"two devices have this identifier, one of them at "
                f"{format_source(uplink.source)}; give each its own. Until then, concat and enum "
                "acknowledge neither"
            )
            self._about_devices.warn(("shared", uplink.device), text, now)

    def _warn_of_a_reject(self, rejects: list[Reject], now: float) -> None:
        """Warn of one at most, since explaining it takes time from the round."""
        for reject in rejects:
            limit, device = self._about_rejects[reject.reason], reject.device
            subject = format_source(reject.source).rpartition(":")[0] if device is None else device
            if limit.allows(subject, now):
                limit.warn(subject, f"{_name(device, reject.source)} {self._explain(reject)}", now)
                return


def _name(device: int | None, source: SocketAddress | None) -> str:
    who = "a sender" if device is None else f"device 0x{format_device(device)}"
    return f"{who} at {format_source(source)}"
