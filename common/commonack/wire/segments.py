# STUB
from commonack.wire.frame import max_ack_bits as max_ack_bits  # MOVED
from commonack.wire.frame import split as split  # MOVED
