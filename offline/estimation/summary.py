"""A fit as plain text."""

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

from streamfilter.model.state import State
from streamfilter.terminal import text_table

if TYPE_CHECKING:
    from offline.estimation.result import Estimates

_ERROR_NAMES = {"opg": "outer product of gradients", "hessian": "Hessian", "sandwich": "sandwich"}
MOST_STATES_SHOWN = 16


def number(value: float, form: str = ".6g") -> str:
    return "-" if math.isnan(value) else format(value, form)


def _estimates(fit: "Estimates") -> str:
    rows = [["parameter", "estimate", "std. error", "t", "p"]]
    columns = zip(
        fit.params.items(), fit.stderr.values(), fit.tvalues.values(), fit.pvalues.values(), strict=True
    )
    for (name, value), error, t, p in columns:
        rows.append([name, number(value), number(error), number(t, ".3f"), number(p, ".4f")])
    for name, value in fit.model.params.items():
        if name not in fit.params:
            rows.append([name, number(value), "fixed", "", ""])
    return text_table(rows)


def _final_state(names: Sequence[str], state: State) -> str:
    rows = [
        [name, number(mean), number(std)]
        for name, mean, std in zip(names, state.mean, state.std, strict=True)
    ]
    if len(rows) > MOST_STATES_SHOWN:
        # Regression coefficients come last, and are of more interest than the middle of a season.
        rows[8:-4] = [[f"({len(rows) - 12} more)", "", ""]]
    return text_table([["final state", "mean", "std. dev."], *rows])


def summarise(fit: "Estimates", errors: str, series: int, state: State | None) -> str:
    facts = [
        *([["Series", str(series)]] if state is None else []),
        ["Periods observed", str(fit.nobs)],
        ["Log-likelihood", f"{fit.loglik:.4f}"],
        ["AIC", f"{fit.aic:.3f}"],
        ["BIC", f"{fit.bic:.3f}"],
        ["Converged", "yes" if fit.converged else "NO"],
    ]
    parts = [text_table(facts)]
    if fit.model.params:
        parts.append(_estimates(fit) + f"\nStandard errors: {_ERROR_NAMES[errors]}." * bool(fit.params))
    if state is not None:
        parts.append(_final_state(fit.model.state_names, state))
    if warnings := fit.warnings:
        parts.append("\n".join(textwrap.fill(sentence, 100) for sentence in warnings))
    return "\n\n".join(parts)
