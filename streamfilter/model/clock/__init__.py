"""Periods, durations and times, and the grid that they lie on."""

from streamfilter.model.clock.clock import Clock, infer_clock

__all__ = ["Clock", "infer_clock"]
