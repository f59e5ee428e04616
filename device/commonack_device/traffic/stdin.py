# STUB
from commonack_device.stdin import read_lines as read_lines  # MOVED
