"""Measuring how long a fleet's radios send and listen."""

from commonack_device.core.slow_radio import SlowRadio


class RadioMeter:
    """Adds up the seconds of sending and of listening, over all devices.

    The owner calls `note` whenever a device may have changed its times for listening.
    """

    def __init__(self) -> None:
        self.sending = 0.0
        self._listening = 0.0
        # Each device's spans of listening, and the time up to which they have been counted.
        self._plans: dict[int, tuple[list[tuple[float, float]], float]] = {}

    def note(self, device: int, radio: SlowRadio, now: float) -> None:
        spans, since = self._plans.pop(device, ([], now))
        now = max(now, since)
        self._listening += _overlap(spans, since, now)
        if coming := [(start, end) for start, end in radio.listening if end > max(start, now)]:
            self._plans[device] = coming, now

    def listening(self, now: float) -> float:
        return self._listening + sum(_overlap(*plan, now) for plan in self._plans.values())


def _overlap(spans: list[tuple[float, float]], first: float, last: float) -> float:
    return sum(max(min(end, last) - max(start, first), 0) for start, end in spans)
