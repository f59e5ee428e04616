# STUB
from commonack_device.agent import connect as connect  # MOVED
