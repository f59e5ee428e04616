# STUB
from commonack.channels.base import Dice as Dice  # MOVED
