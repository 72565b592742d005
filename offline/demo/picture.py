"""The demo's plot."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

_ZOOM_WEEKS = 156


def draw(path: Path, record: list[dict[str, Any]], results: list[dict[str, Any]], restart: str) -> None:
    """The whole record above, and its last years with the forecast below."""
    dates = np.array([row["date"] for row in record], dtype="datetime64[D]")
    readings = np.array([row["co2"] for row in record], dtype=float)
    streamed, signal = dates[-len(results) :], [result["estimate"][0] for result in results]
    middle, lower, upper = (
        np.ravel(results[-1][key]) for key in ("forecast", "forecast_lower", "forecast_upper")
    )
    ahead = dates[-1] + np.timedelta64(7, "D") * np.arange(1, len(middle) + 1)

    figure = Figure(figsize=(10, 7), layout="constrained")
    whole, zoom = figure.subplots(2)
    for axes, weeks, size in ((whole, len(dates), 1.5), (zoom, _ZOOM_WEEKS, 5.0)):
        axes.plot(
            dates[-weeks:], readings[-weeks:], ".", color="0.55", markersize=size, label="weekly reading"
        )
        axes.plot(streamed[-weeks:], signal[-weeks:], color="C0", linewidth=1.1, label="filtered signal")
        axes.plot(ahead, middle, color="C1", linewidth=1.1, label="forecast")
        axes.fill_between(ahead, lower, upper, color="C1", alpha=0.2, linewidth=0, label="95% band")
        axes.set_ylabel("CO₂, ppm")
        axes.spines[["top", "right"]].set_visible(False)
    for date, event in ((streamed[0], "fit ends, stream starts"), (np.datetime64(restart), "restart")):
        whole.axvline(date, color="0.3", linestyle=":", linewidth=1)
        whole.text(date, 0.03, f" {event}", transform=whole.get_xaxis_transform(), color="0.3")
    whole.set_title("Mauna Loa CO₂, filtered one message at a time", loc="left")
    zoom.set_title("The last three years, and the last message's forecast", loc="left")
    zoom.legend(frameon=False, loc="upper left", ncols=2)
    figure.savefig(path, dpi=110)
