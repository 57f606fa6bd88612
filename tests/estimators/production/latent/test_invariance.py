"""Row order, firms' names and units change no estimate, propensity or path."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firmlab.estimators import PolicyRules, ProductivityProcess, StochasticEM

ESTIMATORS = [
    StochasticEM(degree=2, labor="labor,skilled", controls="exporter", year_effects=True),
    PolicyRules(production_options={"degree": 1}, bootstrap=0),
    ProductivityProcess(production="op-wealth", bootstrap=0, year_effects=True),
]
few = settings(max_examples=5)
seeds = st.integers(0, 2**32 - 1)


def numbers(fit):
    """Everything in a fit that has no unit."""
    tables = [fit.to_frame(), *fit.tables.values()]
    if hasattr(fit, "propensity_grid"):
        tables.append(fit.propensity_grid()[["estimate", "std_error"]])
    return np.concatenate([table.to_numpy(dtype=float).ravel() for table in tables])


@pytest.fixture(scope="module", params=ESTIMATORS, ids=lambda each: type(each).__name__)
def same_fit(request, ragged):
    expected = request.param.fit(ragged)

    def check(changed):
        untouched = changed.copy()
        fit = request.param.fit(changed)
        np.testing.assert_allclose(numbers(fit), numbers(expected), atol=1e-6)
        assert (fit.rows - expected.rows).std().max() < 1e-6
        assert changed.equals(untouched)

    return check


@few
@given(seed=seeds)
def test_row_order(ragged, same_fit, seed):
    same_fit(ragged.sample(frac=1, random_state=seed))


@few
@given(seed=seeds, years=st.integers(-2000, 50))
def test_firm_names_and_the_first_year(ragged, same_fit, seed, years):
    codes, names = ragged.firm.factorize()
    renamed = np.random.default_rng(seed).permutation(len(names))[codes] * 7
    same_fit(ragged.assign(firm=renamed, year=ragged.year + years))


@few
@given(log_units=st.tuples(*[st.floats(-20, 20)] * 5))
def test_units(ragged, same_fit, log_units):
    units = dict(zip(["output", "labor", "skilled", "capital", "wealth"], log_units, strict=True))
    units |= {"capital_next": units["capital"], "wealth_next": units["wealth"]}
    same_fit(ragged.assign(**{name: ragged[name] + unit for name, unit in units.items()}))
