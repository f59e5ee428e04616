# STUB
from commonack_lab.analysis.prediction.network import Tally as Tally  # MOVED
