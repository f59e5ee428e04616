# STUB
from commonack_lab.analysis.prediction.network import (
    MOST_FP_UNDER_REPAIR as MOST_FP_UNDER_REPAIR,  # MOVED
)
