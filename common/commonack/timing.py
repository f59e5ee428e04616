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
    """What adding `period` to `time` that many times would give, to the last bit, in a few steps.

    So a simulation that skips idle rounds has the very times of one that plays them. Between two
    powers of two every addition is rounded alike, once the first has settled any tie.
    """
    while rounds:
        time, rounds = time + period, rounds - 1
        first, top = time + period, math.ldexp(1, math.frexp(time)[1])
        step = first + period - first
        if (alike := min(rounds, int((top - first) / step)) - 2) > 0:
            time, rounds = first + alike * step, rounds - 1 - alike
    return time
