# STUB
from commonack_relay.serial.relay import may_hide_an_uplink as may_hide_an_uplink  # MOVED
from commonack_relay.serial.relay import uplink_in as uplink_in  # MOVED
