# STUB
from commonack.schemes.plugin import check_scheme as check_scheme  # MOVED
