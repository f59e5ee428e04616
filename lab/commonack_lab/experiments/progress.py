# STUB
from commonack_lab.experiments.experiment import Progress as Progress  # MOVED
from commonack_lab.experiments.experiment import no_progress as no_progress  # MOVED
