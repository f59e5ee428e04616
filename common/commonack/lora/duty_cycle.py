# STUB
from commonack.lora.downlink import Allowance as Allowance  # MOVED
