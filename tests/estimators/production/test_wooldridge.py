import numpy as np
import pytest

from firmlab import FirmlabWarning, OptionError
from firmlab.estimators import Wooldridge
from firmlab.models import FrictionlessFirm


def test_estimates_and_clustered_errors_match_linearmodels(ragged):
    from linearmodels import IV2SLS

    firms = ragged.assign(materials=ragged.materials.where(ragged.index % 9 > 0))
    last = firms.assign(year=firms.year + 1).dropna()
    pairs = firms.drop(columns="materials").merge(last, on=["firm", "year"], suffixes=("", "_lag"))
    formula = (
        "output ~ 1 + capital + exporter + C(year) + capital_lag * materials + I(capital_lag**2)"
        " + I(materials**2) + [skilled ~ skilled_lag]"
    )
    clusters, names = pairs.firm.factorize()
    expected = IV2SLS.from_formula(formula, pairs).fit(cov_type="clustered", clusters=clusters)
    fit = Wooldridge(labor="skilled", controls="exporter", year_effects=True, degree=2).fit(firms)
    correction = (len(names) / (len(names) - 1)) ** 0.5
    np.testing.assert_allclose(fit.params, expected.params[fit.params.index])
    np.testing.assert_allclose(fit.std_errors, expected.std_errors[fit.params.index] * correction)
    assert fit.nobs == len(pairs) == len(firms) - sum(fit.diagnostics["dropped"].values())


def test_the_stacked_form_needs_a_random_walk():
    def miss(persistence):
        model = FrictionlessFirm(persistence=persistence, burn_in=3)
        fit = Wooldridge(form="stacked").fit(model.solve().simulate(3000, 6, seed=0))
        return (abs(fit.params - [0.44, 0.43]) / fit.std_errors).max()

    assert miss(1.0) < 3 < miss(0.5)


def test_labour_with_no_persistence_of_its_own_is_a_weak_instrument():
    panel = FrictionlessFirm(staffing_sd=0).solve().simulate(500, 6, seed=0)
    with pytest.warns(FirmlabWarning, match="weak instrument"):
        Wooldridge().fit(panel)


@pytest.mark.parametrize("form", ["iv", "stacked"])
def test_the_bootstrap_agrees_with_the_formula(form):
    panel = FrictionlessFirm().solve().simulate(500, 6, seed=0)
    estimator = Wooldridge(form=form, degree=2, proxy="investment")
    drawn = estimator.replace(bootstrap=150).fit(panel)
    np.testing.assert_allclose(drawn.std_errors, estimator.fit(panel).std_errors, rtol=0.2)


def test_independent_errors_are_refused_where_they_cannot_hold():
    with pytest.raises(OptionError, match="needs form 'iv'"):
        Wooldridge(form="stacked", covariance="classical")
