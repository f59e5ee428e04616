# STUB
from commonack_device.core.frames import SILENCE_FOR_LISTS as SILENCE_FOR_LISTS  # MOVED
