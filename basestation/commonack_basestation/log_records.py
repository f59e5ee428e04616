# STUB
from commonack_basestation.reporting import round_records as round_records  # MOVED
from commonack_basestation.reporting import start_record as start_record  # MOVED
