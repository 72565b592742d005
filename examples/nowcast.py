"""Nowcasting the change in US unemployment from GNP growth, one year at a time (Nelson and Plosser 1982).

    python nowcast.py DATA.csv

DATA.csv has the columns year, GNPN (nominal GNP) and UR (unemployment, percent) for 1909-1970: they are
`year`, `gnp.n` and `ur` of `nporg` in the R package urca. Without a file, a like model runs on the
yearly means for 1959-2008 of statsmodels' `macrodata` (public domain, from FRED).
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import offline
import streamfilter as sf

HELD_OUT = 10

if len(sys.argv) > 1:
    years = pd.read_csv(sys.argv[1], index_col="year")
    # Regression errors that are ARMA(1, 1) with unit shocks, seen with noise: MATLAB's example.
    nan = np.nan
    model = sf.ssm(A=[[nan, nan], [0, 0]], B=[1, 1], C=[1, 0], D=nan, beta=[nan, nan])
else:
    from statsmodels.datasets import macrodata

    quarters = macrodata.load().data.astype({"year": int}).query("year <= 2008")
    years = (
        quarters.assign(GNPN=quarters["realgdp"] * quarters["cpi"], UR=quarters["unemp"])
        .groupby("year")
        .mean()
    )
    # These calmer years need the size of the shocks estimated too.
    model = sf.structural(trend="none", arma=(1, 1), fixed_exog=2)

change = years["UR"].diff()[1:]
regressors = np.column_stack([np.ones(len(change)), np.log(years["GNPN"]).diff()[1:]])

fit = offline.fit(model, change.iloc[:-HELD_OUT], exog=regressors[:-HELD_OUT])
print(fit.summary())

state, rows = fit.state, []
for value, exog in zip(change.iloc[-HELD_OUT:], regressors[-HELD_OUT:], strict=True):
    before = sf.forecast(fit.model, state, 1, exog)
    state = sf.update(fit.model, value, state, exog).state
    nowcast = state.mean[0] + exog @ fit.model.exog_coef[:, 0]
    rows.append((value, before.mean[0, 0], before.std[0, 0], nowcast))
table = pd.DataFrame(rows, change.index[-HELD_OUT:], ["observed", "predicted", "std", "nowcast"])
print(table.round(3))

figure, axes = plt.subplots(figsize=(9, 4.5), layout="constrained")
margin = 1.96 * table["std"]
axes.fill_between(
    table.index, table["predicted"] - margin, table["predicted"] + margin, alpha=0.15, linewidth=0
)
axes.plot(table["predicted"], label="predicted from GNP, with 95% band")
axes.plot(table["nowcast"], label="nowcast, after the year's reading")
axes.plot(table["observed"], "o", color="0.2", label="observed")
axes.set(xlabel="year", ylabel="percentage points", title="Change in the US unemployment rate")
axes.legend(ncols=3, loc="lower center")
figure.savefig("nowcast.png")
