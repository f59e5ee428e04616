# STUB
from commonack_lab.analysis.planning.plan import sections_for as sections_for  # MOVED
