# STUB
from commonack.wire import VERSION as VERSION  # MOVED
