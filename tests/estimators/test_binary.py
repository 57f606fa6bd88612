import numpy as np
import pytest
from scipy import stats

from firmlab.errors import DataError, EstimationError
from firmlab.estimators.binary import fit_binary, inverse_mills
from firmlab.estimators.design_checks import excluded_terms, require_full_rank

TERMS = ["Intercept", "a", "b"]


@pytest.fixture
def design():
    random = np.random.default_rng(1)
    regressors = np.column_stack([np.ones(500), random.normal(size=(500, 2))])
    return (regressors @ [0.2, 1.0, -0.5] + random.normal(size=500) > 0) * 1.0, regressors


@pytest.mark.parametrize("link", ["probit", "logit"])
def test_agrees_with_statsmodels_in_any_units(design, link):
    from statsmodels.discrete import discrete_model

    outcome, regressors = design
    peer = getattr(discrete_model, link.title())(outcome, regressors)
    plain, robust = peer.fit(disp=0), peer.fit(disp=0, cov_type="HC0")
    units = np.array([1, 1e9, 1e-6])
    fit = fit_binary(outcome, regressors * units, TERMS, "y", link)
    assert fit.coefficients * units == pytest.approx(plain.params, rel=1e-7)
    assert np.sqrt(np.diag(fit.cov)) * units == pytest.approx(plain.bse, rel=1e-7)
    assert np.linalg.norm(fit.influence, axis=0) * units == pytest.approx(robust.bse, rel=1e-7)
    assert fit.probability == pytest.approx(plain.predict())
    assert fit.loglik == pytest.approx(plain.llf)


def test_inverse_mills_holds_in_the_tails():
    index = np.array([-300.0, -8, 0, 3, 30, 300])
    expected = np.exp(stats.norm.logpdf(index) - stats.norm.logcdf(index))
    assert inverse_mills(index) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("link", ["probit", "logit"])
def test_separation_names_the_terms(design, link):
    outcome, regressors = design
    _, a, b = regressors.T
    with pytest.raises(EstimationError, match="separation: 'y' is always 1 when 'b' is below"):
        fit_binary((b < 0.3) * 1.0, regressors, TERMS, "y", link)
    with pytest.raises(EstimationError, match="separation: a combination of 'a' and 'b'"):
        fit_binary((a + b > 0) * 1.0, regressors, TERMS, "y", link)
    rare = (outcome == 0) & (np.arange(500) < 20)
    with pytest.raises(EstimationError, match="'y' is always 0 when 'rare' is above 0"):
        fit_binary(outcome, np.column_stack([regressors, rare]), [*TERMS, "rare"], "y", link)
    with pytest.raises(EstimationError, match="a combination of 'a' and 'c'"):
        fit_binary(outcome, np.column_stack([regressors, a + rare]), [*TERMS, "c"], "y", link)


def test_a_far_out_row_is_not_separation(design):
    outcome, regressors = design
    regressors[0, 1], outcome[0] = 500, 1
    assert fit_binary(outcome, regressors, TERMS, "y").coefficients[1] == pytest.approx(1, abs=0.3)


def test_the_outcome_must_take_both_values(design):
    outcome, regressors = design
    with pytest.raises(DataError, match="must be 0 or 1, but it has the value 2"):
        fit_binary(outcome + 1, regressors, TERMS, "y")
    with pytest.raises(EstimationError, match="is 0 in all 500"):
        fit_binary(outcome * 0, regressors, TERMS, "y")


@pytest.mark.parametrize(
    ("weights", "cause"),
    [([0, 2, 1e6], "combination of 'a' and 'b'"), ([3, 0, 0], "the same"), ([0, 0, 0], "zero")],
)
def test_collinearity_names_the_terms(design, weights, cause):
    regressors = np.column_stack([design[1], design[1] @ weights])
    with pytest.raises(EstimationError, match=f"Collinearity in it: 'c' is .*{cause}"):
        require_full_rank(regressors, [*TERMS, "c"], "it")


def test_a_rescaled_copy_is_not_an_excluded_term(design):
    regressors = design[1]
    assert excluded_terms(regressors * 7 + 1, TERMS, regressors[:, :2]) == ["b"]
