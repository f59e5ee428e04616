"""An agent's view of the downlink: each frame is checked once, then erased device by device."""

from collections import Counter, deque
from collections.abc import Mapping

from commonack import timing
from commonack.channels import Channel
from commonack.errors import DatagramError, Drop
from commonack.ids import ROUNDS, distance
from commonack.incidents import MISSED_FRAMES
from commonack.keys import Mac
from commonack.schemes import decode_payload
from commonack.wire.frame import frame_size, open_frame
from commonack_device.clock import RoundClock
from commonack_device.config import DeviceConfig
from commonack_device.device import Frame
from commonack_device.pace import Pace

# The frames kept for devices that were idle when they came.
HISTORY = 64


class Downlink:
    """Its `clock` is in real time, and the frames that it returns are in the fleet's time."""

    def __init__(
        self, group_key: bytes, config: DeviceConfig, seed: int, pace: Pace, incidents: Counter[str]
    ) -> None:
        self.clock = RoundClock()
        self._mac = Mac(group_key)
        self._config = config
        self._pace = pace
        self._incidents = incidents
        self._channel = Channel("downlink", config.downlink, config.airtime, seed)
        self._history: deque[tuple[Frame, int, Mapping[int, float]]] = deque(maxlen=HISTORY)

    def accept(self, datagram: bytes, now: float, gains: Mapping[int, float]) -> Frame | None:
        """The frame, or None, counted by its reason, for anything but a fresh, authentic one."""
        try:
            header, payload = open_frame(self._mac, datagram, self._config.tag_bytes)
            ack = decode_payload(header, payload)
            heard_at = self._follow(header.round, header.round_ms / 1000, now)
        except DatagramError as error:
            self._incidents[error.reason] += 1
            return None
        believed = ack.false_positive_rate <= self._config.max_fp
        if not believed:
            self._incidents[Drop.OVER_MAX_FP] += 1
        frame = Frame(ack, self.clock.period, heard_at, believed)
        self._history.appendleft((frame, frame_size(ack.bits, header.tag_bytes), gains))
        return frame

    def reaches(self, device: int, age: int = 0) -> bool:
        """Whether the model spares this device's copy of the frame `age` before the latest."""
        frame, size, gains = self._history[age]
        ack = frame.ack
        return not self._channel.erases(
            device, ack.round, size, ack.bits // 8, gains.get(device, 0)
        )

    def last_heard_by(self, device: int) -> Frame | None:
        """The latest recent frame that this device would have heard, had it been listening."""
        spared = (age for age in range(len(self._history)) if self.reaches(device, age))
        return next((self._history[age][0] for age in spared), None)

    def _follow(self, round: int, period: float, now: float) -> float:
        """The frame's time on the fleet's scale. Raises DatagramError if it is stale."""
        clock = self.clock
        ahead = distance(round, clock.round, ROUNDS) if clock.synchronised else None
        elapsed = now - clock.heard_at
        if not clock.follow(round, period, now):
            reason = Drop.REPEATED if ahead == 0 else Drop.STALE
            raise DatagramError(reason, "the frame doesn't follow the last one")
        # A larger step than the time allows is a new station, not a gap.
        if ahead is None or not 0 < ahead < 2 * elapsed / period + 2:
            return self._pace.frame(now, None, period)
        too_late = elapsed - ahead * period > max(self._pace.hold, timing.BLIND[0] * period)
        if missed := ahead - 1 + too_late:
            self._incidents[MISSED_FRAMES] += missed
        return self._pace.frame(now, ahead, period)
