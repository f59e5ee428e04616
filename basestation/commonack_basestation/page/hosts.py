# STUB
from commonack_basestation.page.routes import AllowedHosts as AllowedHosts  # MOVED
