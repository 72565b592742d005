"""What an estimator says on stderr while it works."""

import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

from offline.estimation.lbfgs import Descent
from streamfilter.kernels.layout import Array


def progress_bar(total: int, unit: str, shown: bool | None) -> Any:
    """With `shown` None, the bar appears only on a terminal."""
    from tqdm import tqdm

    return tqdm(
        total=total, desc="fit", unit=unit, file=sys.stderr, disable=None if shown is None else not shown
    )


class Reporter:
    """Follows the starts of one problem: not at all, with a bar, or with a line per iteration."""

    def __init__(self, bar: Any, log: bool, names: Sequence[str]) -> None:
        self._bar, self._log, self._names = bar, log, names
        self.finished, self._best = 0, -math.inf

    def iteration(self, descent: Descent, lanes: Array, values_at: Callable[[Array], Array]) -> None:
        if self._bar is not None:
            self._best = max(self._best, -descent.f.min())
            self._bar.set_postfix_str(f"log-likelihood {self._best:.4f}", refresh=False)
            self._bar.update(self.finished + len(descent.f) - len(descent.running) - self._bar.n)
        if self._log:
            for lane, values in zip(lanes, values_at(descent.x)[lanes], strict=True):
                listed = " ".join(
                    f"{name}={value:.6g}" for name, value in zip(self._names, values, strict=True)
                )
                place = f"start {self.finished + lane + 1} iteration {descent.iterations[lane]}"
                print(f"{place}: log-likelihood {-descent.f[lane]:.6f} {listed}", file=sys.stderr)
