"""When things happen in a round, as fractions of its length (docs/protocol.md, "Timing").

The values depend on one another:

- a device that heard the frame sends before the soonest deadline: HEARD[1] < 1 - FRAME_SLACK
- a device waits for a punctual frame before it acts without one: FRAME_SLACK < BLIND[0]
- no uplink leaves after the soonest deadline: BLIND[1] < LAST_SEND < 1 - FRAME_SLACK
"""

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
