"""The linear trend's filter as a Python user would build it: Quix Streams and filterpy, exactly once."""

import math
import sys
from typing import Any

import msgpack
import numpy as np
from filterpy.kalman import KalmanFilter
from quixstreams import Application, State

Z_95 = 1.959963984540054


class Trend:
    """One filter object serves every series: building one for each message would be slower."""

    def __init__(self, version: str, obs_var: float, level_var: float, slope_var: float, start_var: float):
        self._labels = {"model": "model", "version": version, "status": "ok", "revision": 0}
        self._start = [[0.0], [0.0]], [[start_var, 0.0], [0.0, start_var]]
        kalman = self._filter = KalmanFilter(dim_x=2, dim_z=1)
        kalman.F, kalman.H = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[1.0, 0.0]])
        kalman.Q, kalman.R = np.diag([level_var, slope_var]), np.array([[obs_var]])
        self._noise = obs_var + level_var

    def step(self, value: bytes, key: bytes, _timestamp: int, _headers: Any, state: State) -> bytes:
        reading, kalman = msgpack.unpackb(value), self._filter
        last, mean, cov = state.get("state") or (reading["t"] - 1, *self._start)
        kalman.x, kalman.P = np.array(mean), np.array(cov)
        for _ in range(last, reading["t"]):
            kalman.predict()
        kalman.update(reading["y"])
        [level], [slope] = mean = kalman.x.tolist()
        [p00, p01], [_, p11] = cov = kalman.P.tolist()
        state.set("state", (reading["t"], mean, cov))
        error, variance = kalman.y.item(), kalman.S.item()
        forecast, forecast_var = level + slope, p00 + 2 * p01 + p11 + self._noise
        width = Z_95 * math.sqrt(forecast_var)
        result = {
            **self._labels,
            "series": key.decode(),
            "t": reading["t"],
            "gap": reading["t"] - last - 1,
            "state": [level, slope],
            "state_var": [p00, p11],
            "estimate": [level],
            "expected": [reading["y"] - error],
            "expected_var": [variance],
            "loglik": float(kalman.log_likelihood),
            "p_value": math.erfc(abs(error) / math.sqrt(2 * variance)),
            "forecast": [[forecast]],
            "forecast_var": [[forecast_var]],
            "forecast_lower": [[forecast - width]],
            "forecast_upper": [[forecast + width]],
            "value": [reading["y"]],
        }
        return bytes(msgpack.packb(result))


def main(bootstrap: str, app: str, folder: str, version: str, *variances: str) -> None:
    application = Application(
        broker_address=bootstrap,
        consumer_group=app,
        auto_offset_reset="earliest",
        processing_guarantee="exactly-once",
        state_dir=folder,
    )
    readings = application.topic(f"{app}.observations", value_deserializer="bytes")
    results = application.topic(f"{app}.results", value_serializer="bytes")
    trend = Trend(version, *map(float, variances))
    application.dataframe(readings).apply(trend.step, stateful=True, metadata=True).to_topic(results)
    application.run()


if __name__ == "__main__":
    main(*sys.argv[1:])
