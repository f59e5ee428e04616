# STUB
from commonack.options.device import DEFAULT_SYNC_TIMEOUT as DEFAULT_SYNC_TIMEOUT  # MOVED
from commonack.options.device import NetworkOptions as NetworkOptions  # MOVED
