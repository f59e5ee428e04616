# STUB
from commonack.wire.control import RELAY_QUERY as RELAY_QUERY  # MOVED
from commonack.wire.control import pack_relay_answer as pack_relay_answer  # MOVED
