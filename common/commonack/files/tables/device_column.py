# STUB
from commonack.files.device_column import DEVICE as DEVICE  # MOVED
from commonack.files.device_column import read_devices as read_devices  # MOVED
