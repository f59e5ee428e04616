# STUB
from commonack.options.station import ServeOptions as LinkOptions  # MOVED

__all__ = ["LinkOptions"]
