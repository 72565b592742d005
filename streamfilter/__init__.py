"""Real-time Kalman filtering, and a state-space library.

In shapes, n counts periods, m states, r shocks, p observed values and k regressors.
"""

import lazy_loader

# Each name in `__init__.pyi` is imported on first use, so that the command line starts at once.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
