# STUB
from commonack_basestation.core.values import Message as Message  # MOVED
from commonack_basestation.core.values import Receipt as Receipt  # MOVED
