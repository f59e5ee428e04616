# STUB
from commonack_device.core.outbox import Outcome as Outcome  # MOVED
from commonack_device.core.outbox import Reason as Reason  # MOVED
