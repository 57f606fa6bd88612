"""What must not change an estimate: the order of rows, the firms' names and the units."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firmlab.estimators import (
    ACF,
    OLS,
    LevinsohnPetrin,
    OlleyPakes,
    OlleyPakesWealth,
    ProxyIV,
    ProxyWealth,
    Wooldridge,
)

ESTIMATORS = [
    OLS(year_effects=True),
    OlleyPakes(labor="labor,skilled", controls="exporter"),
    OlleyPakesWealth(degree=4),
    ProxyWealth(markov_degree=1),
    ProxyIV(degree=2),
    LevinsohnPetrin(exit_correction=True),
    ACF(degree=2, controls="exporter"),
    ACF(degree=2, technology="translog", markov_degree=1),
    ACF(degree=2, instruments="extended"),
    Wooldridge(labor="skilled", year_effects=True),
    Wooldridge(labor="skilled", form="stacked"),
]
each_estimator = pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda e: type(e).__name__)
pytestmark = pytest.mark.filterwarnings("ignore::firmlab.FirmlabWarning")
few = settings(max_examples=6)
seeds = st.integers(0, 2**32 - 1)


@pytest.fixture(scope="module")
def fitted(ragged):
    return cache(lambda estimator: estimator.fit(ragged))


def assert_same(fit, expected):
    np.testing.assert_allclose(fit.params, expected.params, atol=1e-6)
    np.testing.assert_allclose(fit.std_errors, expected.std_errors, rtol=1e-4)
    assert fit.nobs == expected.nobs


@each_estimator
@few
@given(seed=seeds)
def test_row_order(ragged, fitted, estimator, seed):
    shuffled = ragged.sample(frac=1, random_state=seed)
    untouched = shuffled.copy()
    fit = estimator.fit(shuffled)
    assert fit.to_frame().equals(fitted(estimator).to_frame())
    assert fit.rows.sort_index().equals(fitted(estimator).rows)
    assert shuffled.equals(untouched)


@each_estimator
@few
@given(seed=seeds, years=st.integers(-2000, 50))
def test_firm_names_and_the_first_year(ragged, fitted, estimator, seed, years):
    codes, names = ragged.firm.factorize()
    renamed = np.random.default_rng(seed).permutation(len(names))[codes] * 7
    fit = estimator.fit(ragged.assign(firm=renamed, year=ragged.year + years))
    assert_same(fit, fitted(estimator))


@each_estimator
@few
@given(log_units=st.lists(st.floats(-20, 20), min_size=6, max_size=6))
def test_units(ragged, fitted, estimator, log_units):
    units = dict(
        zip(
            ["output", "labor", "skilled", "capital", "wealth", "materials"], log_units, strict=True
        )
    )
    units |= {"capital_next": units["capital"], "wealth_next": units["wealth"]}
    fit = estimator.fit(
        ragged.assign(**{name: ragged[name] + unit for name, unit in units.items()})
    )
    assert_same(fit, fitted(estimator))
    assert (fit.rows - fitted(estimator).rows).std().max() < 1e-5
