# STUB
from commonack_lab.results.report import Details as Details  # MOVED
