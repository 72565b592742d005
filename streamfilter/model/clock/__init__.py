"""Times, and the grid that they lie on."""

from streamfilter.model.clock.clock import Clock
from streamfilter.model.clock.inference import infer_clock

__all__ = ["Clock", "infer_clock"]
