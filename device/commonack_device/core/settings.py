# STUB
from commonack_device.core.frames import ProtocolSettings as ProtocolSettings  # MOVED
