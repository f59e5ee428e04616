# STUB
from commonack_lab.experiments.system import usable_cores as usable_cores  # MOVED
