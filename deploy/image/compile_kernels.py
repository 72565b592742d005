"""Fill Numba's cache while the image is built, so that no worker or refit starts by compiling."""

import numpy as np

import offline
import streamfilter as sf
from streamfilter.engine import Options, warm_up
from streamfilter.engine.options import METHODS
from streamfilter.kafka.worker.process import warm_up_wire

for method in METHODS:
    warm_up(Options(method=method))
warm_up_wire()

rng = np.random.default_rng(0)
for model in (sf.local_level(), sf.linear_trend(), sf.structural(4)):
    offline.fit(model, rng.normal(size=60).cumsum() + rng.normal(size=60))
