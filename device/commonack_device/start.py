# STUB
from commonack_device.agent import open_agent as open_agent  # MOVED
