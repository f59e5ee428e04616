# STUB
from commonack_lab.experiments.sweeping.tasks import run_locally as run_locally  # MOVED
