# STUB
from commonack.schemes.le import POLYNOMIALS as POLYNOMIALS  # MOVED
