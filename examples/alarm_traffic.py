"""Print a traffic file in which every device has an alarm in one second, beside its readings.

    python examples/alarm_traffic.py 3000 > alarm.csv
    commonack simulate --preset lora-tuned --traffic alarm.csv --report alarm.html

The arguments are the number of devices, and optionally the hours and a seed. Each payload has 23
bytes, which name its kind and its time.
"""

import random
import sys

PERIOD = 600
ALARM_AT = 1200


def main(devices: int, hours: int = 1, seed: int = 1) -> None:
    rng = random.Random(seed)
    rows = []
    for device in range(1, devices + 1):
        phase = rng.uniform(0, PERIOD)
        rows += [(phase + start, device, "reading") for start in range(0, hours * 3600, PERIOD)]
        rows.append((ALARM_AT + rng.random(), device, "alarm"))
    print("time,device,payload")
    for time, device, kind in sorted(rows):
        print(f"{time:.3f},{device},{kind:8}{time:15.3f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
