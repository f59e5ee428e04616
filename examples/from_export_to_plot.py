# From a network server's export to a plot. Jupyter (with jupytext), VS Code and Spyder open the
# `# %%` marks as a notebook's cells, and it also runs as a script. It needs pandas.

# %% A stand-in for your export: 30 sensors that report on the hour, in ChirpStack's events.
import json
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import commonack_lab

events = []
for sensor in range(30):
    device = {"deviceInfo": {"devEui": f"70b3d57ed00000{sensor:02x}"}}
    events.append(device | {"time": "2026-05-04T07:30:00Z", "devAddr": f"{sensor:08x}"})
    for count in range(4):
        time = f"2026-05-04T{8 + count:02}:00:00.{sensor * 5:03}Z"
        events.append(device | {"time": time, "fCnt": count, "fPort": 1, "data": "AOc="})
Path("events.json").write_text(json.dumps(events))

# %% Replay it once. The hours between the reports cost nothing.
summary = commonack_lab.simulate(traffic="events.json", uplink="erasure:0.4", seed=1)
print(summary.traffic)
summary  # noqa: B018

# %% How many transmissions do these sensors need? Each point runs on a core of its own.
rows = commonack_lab.sweep(
    traffic="events.json", uplink="erasure", vary={"uplink.p": [0.4, 0.6], "max_tx": range(1, 6)}
)
table = pd.DataFrame(rows)

# %% Measured failure, beside the prediction.
figure, axes = plt.subplots()
for loss, curve in table.groupby("uplink.p"):
    [line] = axes.plot(curve.max_tx, curve.failure_rate, "o", label=f"{loss:.0%} of uplinks lost")
    axes.plot(curve.max_tx, curve.predicted_failure_rate, color=line.get_color())
axes.set(xlabel="Transmissions, L", ylabel="Failure", xticks=range(1, 6))
axes.legend()
figure.savefig("failure.png")
