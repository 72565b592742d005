"""A simulated trend with a hole. The filter can only extrapolate into it; the smoother sees both ends."""

import matplotlib.pyplot as plt
import numpy as np

import offline
import streamfilter as sf

HOLE = slice(60, 90)

rng = np.random.default_rng(5)
trend = (0.3 + rng.normal(scale=0.06, size=150).cumsum()).cumsum()
y = trend + rng.normal(size=150)
y[HOLE] = np.nan

model = offline.fit(sf.linear_trend(), y).model
estimates = {"filter": sf.filter(model, y).filtered, "smoother": offline.smooth(model, y)}

figure, panels = plt.subplots(2, figsize=(9, 6), sharex=True, sharey=True, layout="constrained")
for axes, (name, estimate) in zip(panels, estimates.items(), strict=True):
    level, margin = estimate.mean[:, 0], 1.96 * estimate.std[:, 0]
    print(f"{name}: error in the hole {np.sqrt(np.mean((level - trend)[HOLE] ** 2)):.2f}")
    axes.plot(y, ".", color="0.6", label="readings")
    axes.plot(trend, "--", color="black", linewidth=1, label="true trend")
    axes.plot(level, label=f"{name}, with 95% band")
    axes.fill_between(range(len(y)), level - margin, level + margin, alpha=0.2, linewidth=0)
    axes.legend()
panels[-1].set_xlabel("period")
figure.savefig("hole.png")
