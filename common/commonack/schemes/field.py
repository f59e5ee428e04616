# STUB
from commonack.schemes.le import POLYNOMIALS as POLYNOMIALS  # MOVED
from commonack.schemes.le import Vectors as Vectors  # MOVED
