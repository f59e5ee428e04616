"""When things happen in a round, as fractions of its length (docs/protocol.md, "Timing").

The values depend on one another:

- a device that heard the frame sends before the soonest deadline: HEARD[1] < 1 - FRAME_SLACK
- a device waits for a punctual frame before it acts without one: FRAME_SLACK < BLIND[0]
- no uplink leaves after the soonest deadline: BLIND[1] < LAST_SEND < 1 - FRAME_SLACK
"""

import math

# How late a frame may be. A round's deadline is never sooner than 1 - FRAME_SLACK after its start.
FRAME_SLACK = 0.25
# The window for sending an uplink, if the device heard the frame that opened the round.
HEARD = (0.0, 0.5)
# The window if the device missed that frame.
BLIND = (0.3, 0.6)
# A device that wakes later than this keeps its uplink for the next round.
LAST_SEND = 0.7
# The longest round trip with which an uplink from either window arrives within its round.
LONGEST_ROUND_TRIP = 1 - BLIND[1]

# The seconds over which a radio's duty cycle is measured.
DUTY_HOUR = 3600


def after_rounds(time: float, period: float, rounds: int) -> float:
    """The exact float that adding `period` to `time` once for each round would give, but quickly.

    A simulation that skips idle rounds must reach the same times as one that plays them, and
    `time + rounds * period` would be rounded differently. Between two powers of two, floats are
    evenly spaced. After one addition there, which settles any tie, each adds the same rounded step.
    """
    while rounds:
        time += period
        rounds -= 1
        next_power_of_two = math.ldexp(1, math.frexp(time)[1])
        first = time + period
        step = (first + period) - first
        # Stop two steps short, so that no skipped addition crosses the power of two.
        skipped = min(rounds, int((next_power_of_two - first) / step)) - 2
        if skipped > 0:
            time = first + skipped * step
            rounds -= 1 + skipped
    return time
