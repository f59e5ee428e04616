# STUB
from commonack_device.core.scheduler import MOST_DEBT as MOST_DEBT  # MOVED
from commonack_device.core.scheduler import duty_cost as duty_cost  # MOVED
