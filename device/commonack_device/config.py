# STUB
from commonack.options.device import MAX_TX_LIMIT as MAX_TX_LIMIT  # MOVED
from commonack.options.device import DeviceConfig as DeviceConfig  # MOVED
from commonack.options.device import cell_of as cell_of  # MOVED
from commonack.options.device import downlink_channel as downlink_channel  # MOVED
