# STUB
from commonack.channels.base import Listed as Listed  # MOVED
