# STUB
from commonack_device.core.frames import RoundClock as RoundClock  # MOVED
