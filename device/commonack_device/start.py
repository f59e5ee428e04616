# STUB
from commonack_device.agent import open_agent as open_agent  # MOVED
from commonack_device.agent import state_at as state_at  # MOVED
