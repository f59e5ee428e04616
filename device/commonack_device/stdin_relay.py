# STUB
from commonack_device.stdin import StdinRelay as StdinRelay  # MOVED
