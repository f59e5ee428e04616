# STUB
from commonack_basestation.core.values import RoundSettings as RoundSettings  # MOVED
