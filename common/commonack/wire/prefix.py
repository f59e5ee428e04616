# STUB
from commonack.wire import MAX_DATAGRAM as MAX_DATAGRAM  # MOVED
from commonack.wire import UPLINK as UPLINK  # MOVED
from commonack.wire import VERSION as VERSION  # MOVED
