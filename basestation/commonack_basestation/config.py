# STUB

from commonack.options.station import StationConfig as StationConfig  # MOVED
from commonack.options.station import uplink_channel as uplink_channel  # MOVED
