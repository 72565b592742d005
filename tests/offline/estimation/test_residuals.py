import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import offline
import streamfilter as sf
from tests.offline.estimation.series import nile, walk

NILE = sf.local_level().with_params([15099, 1469.1])


def test_the_three_tests_equal_those_of_statsmodels():
    judge = sm.tsa.UnobservedComponents(nile(), "llevel", use_exact_diffuse=True).filter([15099, 1469.1])
    found = offline.diagnostics(NILE, nile())
    assert_allclose(found.jarque_bera, judge.test_normality("jarquebera")[0, :2], rtol=1e-7)
    assert_allclose(found.ljung_box, judge.test_serial_correlation("ljungbox", lags=20)[0, :, -1], rtol=1e-7)
    assert_allclose(found.homoscedasticity, judge.test_heteroskedasticity("breakvar")[0], rtol=1e-7)
    assert "Ljung-Box, 20 lags" in found.summary()


def test_missing_and_diffuse_values_are_left_out():
    y = nile().copy()
    y[20:40] = np.nan
    found = offline.diagnostics(NILE, y, lags=5)
    kept = found.residuals[~np.isnan(found.residuals)]
    assert len(kept) == 79
    assert_allclose(found.jarque_bera, stats.jarque_bera(kept))
    assert_allclose(found.ljung_box, acorr_ljungbox(kept, [5]).to_numpy()[0])


def test_each_value_is_tested_by_itself():
    model = sf.local_level(2).with_params({"obs_var": np.eye(2), "level_var": 0.25 * np.eye(2)})
    y = np.column_stack([walk(300, 0), walk(300, 1) * np.linspace(0.3, 3, 300)])
    pvalues = offline.diagnostics(model, y).homoscedasticity.pvalue
    assert pvalues[0] > 0.01 and pvalues[1] < 1e-6


def test_constant_data_give_no_verdict():
    assert np.isnan(offline.diagnostics(NILE, np.ones(30)).jarque_bera.pvalue)


@pytest.mark.parametrize(("n", "lags", "message"), [(3, None, "at least 3 values"), (10, 9, "the most is 8")])
def test_too_few_residuals_are_refused(n, lags, message):
    with pytest.raises(sf.InputError, match=message):
        offline.diagnostics(NILE, nile()[:n], lags=lags)
