# STUB
from commonack_lab.experiments.sweeping.tasks import Task as Task  # MOVED
