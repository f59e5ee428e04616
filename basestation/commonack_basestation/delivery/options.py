# STUB
from commonack.options.station import ServeOptions as DeliveryOptions  # MOVED
from commonack.options.station import parse_keep as parse_keep  # MOVED

__all__ = ["DeliveryOptions", "parse_keep"]
