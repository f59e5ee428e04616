"""What a round's frames ask of a gateway, and whether it can send them.

The real gateway, the radio model and the planner share these timings.
"""

import math
from typing import NamedTuple

from commonack import timing
from commonack.errors import InputError
from commonack.lora.duty_cycle import MEMORY, Allowance
from commonack.lora.packets import airtime, on_air
from commonack.lora.regions import Region
from commonack.wire.announcement import ANNOUNCEMENT_BYTES
from commonack.wire.frame import MAX_ROUND_MS, TAG_SIZES, round_ms_at_least
from commonack.wire.segments import max_ack_bits

# The seconds from a frame's reaching the gateway command until it goes on the air. A forwarder
# needs 43 ms of that, and the rest is for the network.
LEAD = 0.15
# The pause between two packets. A forwarder refuses those that are under 82 ms apart.
GAP = 0.1


class Downlink(NamedTuple):
    """A round's `segments` frames of `frame_bytes` each, sent at one spreading factor."""

    region: Region
    sf: int
    frame_bytes: int
    segments: int = 1

    @property
    def airtime(self) -> float:
        """The seconds on the air of all the round's frames."""
        return self.segments * airtime(self.sf, on_air(self.frame_bytes))

    @property
    def span(self) -> float:
        """The seconds from the start of the first frame to the end of the last."""
        return self.airtime + (self.segments - 1) * GAP

    @property
    def delay(self) -> float:
        """The seconds from the end of a round until its last frame has arrived."""
        return LEAD + self.span

    @property
    def fits_a_packet(self) -> bool:
        return self.frame_bytes <= self.region.longest_datagram(self.sf)

    def admit(
        self, allowance: Allowance, start: float, size: int, period: float, *, is_frame: bool
    ) -> bool:
        """Charge `allowance` for one of the round's datagrams, if it may be sent at `start`."""
        seconds = airtime(self.sf, on_air(size))
        if is_frame:
            return allowance.take_for_frame(start, seconds, self.airtime)
        frames_need = math.ceil(MEMORY / period) * self.airtime
        return allowance.take_for_announcement(start, seconds, frames_need)

    def shortest_round_ms(self, *, barring: bool = False) -> int | None:
        """The shortest round in which no frame is ever held back, or None if none is long enough.

        With `barring`, every round also has room for an announcement.
        """
        seconds = self.airtime + barring * airtime(self.sf, on_air(ANNOUNCEMENT_BYTES))
        rounds_an_hour = self.region.downlink_duty * timing.DUTY_HOUR // seconds
        if not rounds_an_hour:
            return None
        period = max(MEMORY / rounds_an_hour, self.delay / timing.LONGEST_ROUND_TRIP)
        return round_ms_at_least(1000 * period) if 1000 * period <= MAX_ROUND_MS else None

    def problem(self, round_ms: int) -> str | None:
        """Why a gateway can't send these frames in each round, and what would fit; or None."""
        region, sf = self.region, self.sf
        if not self.fits_a_packet:
            longest = region.longest_datagram(sf)
            fitting = Downlink(region, sf, longest).shortest_round_ms()
            bits = max_ack_bits(max(TAG_SIZES), longest, segments=1)
            return (
                f"{self.frame_bytes} bytes are too many for SF{sf} in {region.name}; "
                f"--mtu {longest} with --ack-bits {bits} and --round-ms {fitting} "
                "would fit"
            )
        share = 1000 * self.airtime / round_ms
        if share <= region.downlink_duty:
            return None
        fitting = self.shortest_round_ms()
        return (
            f"at SF{sf} they take {self.airtime:.3g} s, which is {share:.1%} of a "
            f"round of {round_ms} ms, and {region.name} allows {region.downlink_duty:.0%}; "
            + (f"--round-ms {fitting} would fit" if fitting else "lower --ack-bits")
        )

    def check(self, round_ms: int, whose: str = "these") -> None:
        """Raise InputError if there is a `problem`."""
        if problem := self.problem(round_ms):
            raise InputError(f"a gateway can't send {whose} frames: {problem}")
