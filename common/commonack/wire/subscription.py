# STUB
from commonack.wire.control import read_request as read_request  # MOVED
from commonack.wire.control import seal_request as seal_request  # MOVED
