# STUB
from commonack.wire.frame import by_segment as by_segment  # MOVED
from commonack.wire.frame import max_ack_bits as max_ack_bits  # MOVED
from commonack.wire.frame import segment_of as segment_of  # MOVED
from commonack.wire.frame import split as split  # MOVED
