"""Simulated GPS fixes at uneven times, each with its own accuracy: fitted, then streamed as messages."""

import json

import matplotlib.pyplot as plt
import numpy as np

import offline
import streamfilter as sf
from streamfilter.engine import Catalog, Engine, Options
from streamfilter.model.document import Columns, Document

START = 1_767_225_600  # 2026-01-01, in epoch seconds
HISTORY = 300

rng = np.random.default_rng(2)
velocity = rng.normal(scale=0.05, size=(30_000, 2)).cumsum(axis=0)  # ten steps a second
tenths = (1 + rng.exponential(40, size=420).astype(int)).cumsum()
times, track = START + tenths / 10, (velocity / 10).cumsum(axis=0)[tenths]
variances = rng.choice([3.0, 25.0], size=len(times), p=[0.7, 0.3]) ** 2
fixes = track + rng.normal(size=track.shape) * np.sqrt(variances)[:, None]

# Constant velocity: only the slope gets shocks. Each fix brings its own noise.
model = sf.linear_trend(dim=2, continuous=True).with_params(
    {"level_var": np.zeros((2, 2)), "obs_var": np.eye(2)}
)
fit = offline.fit(model, fixes[:HISTORY], times=times[:HISTORY], obs_var=variances[:HISTORY])
print(fit.summary())

document = Document(fit.model, name="gps", columns=Columns(values=("east", "north")))
messages = [
    json.dumps({"t": time, "east": east, "north": north, "obs_var": variance}).encode()
    for time, (east, north), variance in zip(times, fixes, variances, strict=True)
][HISTORY:]
outcome = Engine(Catalog([document]), Options(encoding="json")).process([b"van-7"] * len(messages), messages)
estimates = np.array([json.loads(result)["estimate"] for result in outcome.values])
for name, position in (("fixes", fixes[HISTORY:]), ("filtered", estimates)):
    print(f"{name}: error {np.sqrt(np.mean((position - track[HISTORY:]) ** 2)):.2f} m")

figure, panels = plt.subplots(2, figsize=(9, 6), sharex=True, layout="constrained")
seconds = times[HISTORY:] - times[HISTORY]
for i, (axes, name) in enumerate(zip(panels, ("east", "north"), strict=True)):
    truth, deviations = track[HISTORY:, i], np.sqrt(variances[HISTORY:])
    axes.errorbar(
        seconds, fixes[HISTORY:, i] - truth, deviations, fmt=".", color="0.6", lw=0.7, label="fix ± std"
    )
    axes.plot(seconds, estimates[:, i] - truth, label="filtered")
    axes.set_ylabel(f"error {name}, m")
panels[0].legend(ncols=2)
panels[1].set_xlabel("seconds")
figure.savefig("gps.png")
