# STUB
from commonack_basestation.core.values import Receipt as Receipt  # MOVED
