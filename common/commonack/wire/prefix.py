# STUB
from commonack.wire import DOWNLINK as DOWNLINK  # MOVED
from commonack.wire import MAX_DATAGRAM as MAX_DATAGRAM  # MOVED
from commonack.wire import MURMUR_SEED as MURMUR_SEED  # MOVED
from commonack.wire import UPLINK as UPLINK  # MOVED
from commonack.wire import VERSION as VERSION  # MOVED
from commonack.wire import read_flags as read_flags  # MOVED
