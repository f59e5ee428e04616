# STUB
from commonack.files.device_column import DEVICE as DEVICE  # MOVED
from commonack.files.device_column import as_hardware_address as as_hardware_address  # MOVED
from commonack.files.device_column import possible_devices as possible_devices  # MOVED
from commonack.files.device_column import read_devices as read_devices  # MOVED
