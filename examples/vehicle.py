"""Tracking a simulated vehicle with user-defined matrices, whose noise levels are estimated."""

import matplotlib.pyplot as plt
import numpy as np

import offline
import streamfilter as sf

DRAG = 0.05
one_axis = np.array([[1, 1 - DRAG / 2], [0, 1 - DRAG]])
# The state is (x, speed along x, y, speed along y). Random forces push it, and its position is seen.
model = sf.Model(
    design=np.kron(np.eye(2), [[1, 0]]),
    transition=np.kron(np.eye(2), one_axis),
    selection=np.kron(np.eye(2), [[0.5], [1]]),
    state_cov=np.diag([np.nan, np.nan]),
    obs_cov=np.diag([np.nan, np.nan]),
)

rng = np.random.default_rng(3)
states = [np.zeros(4)]
for force in rng.normal(scale=0.5**0.5, size=(200, 2)):
    states.append(model.transition @ states[-1] + model.selection @ force)
track = np.array(states) @ model.design.T
readings = track + rng.normal(scale=5, size=track.shape)

fit = offline.fit(model, readings)
print(fit.summary())
positions = {
    "readings": readings,
    "filtered": sf.filter(fit.model, readings).filtered.mean @ model.design.T,
    "smoothed": offline.smooth(fit.model, readings).signal.mean,
}
for name, position in positions.items():
    print(f"{name}: error {np.sqrt(np.mean((position - track) ** 2)):.2f}")

figure, axes = plt.subplots(figsize=(8, 6), layout="constrained")
axes.plot(*readings.T, ".", color="0.65", label="readings")
axes.plot(*track.T, color="black", linewidth=1, label="true track")
axes.plot(*positions["filtered"].T, linewidth=1, label="filtered")
axes.plot(*positions["smoothed"].T, linewidth=1.5, label="smoothed")
axes.set(xlabel="x", ylabel="y", aspect="equal", adjustable="datalim", title="A vehicle's position")
axes.legend()
figure.savefig("vehicle.png")
