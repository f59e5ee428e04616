# TRANSITIONAL: goes once the simulator imports reporting.py.
from commonack_basestation.reporting import round_records, start_record

__all__ = ["round_records", "start_record"]
