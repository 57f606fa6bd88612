import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS, IVGMM

from firmlab.errors import EstimationError, FirmlabWarning, OptionError
from firmlab.estimators import (
    MeanDifference,
    Regression,
    ThreeStageLeastSquares,
    TwoStageLeastSquares,
)

PEER = "rd ~ 1 + size + cash_flow + [subsidy ~ budget + priority]"


def assert_same(fit, peer, factor=1.0):
    assert fit.params.to_dict() == pytest.approx(peer.params.to_dict())
    assert fit.std_errors.to_dict() == pytest.approx((peer.std_errors * factor).to_dict())


def test_regression_clusters_a_panel_as_stata_does(panel):
    peer = IV2SLS.from_formula("rd ~ 1 + subsidy + size + cash_flow", panel)
    clustered = peer.fit(cov_type="clustered", clusters=panel["firm"], debiased=True)
    assert_same(Regression().fit(panel), clustered)
    with pytest.warns(FirmlabWarning, match="usually too small"):
        classical = Regression(covariance="classical").fit(panel)
    assert_same(classical, peer.fit(cov_type="unadjusted", debiased=True))


def test_mean_difference_matches_the_two_sample_formula(firms):
    groups = firms.groupby("grant")["rd"]
    fit = MeanDifference().fit(firms)
    assert fit.params["att"] == pytest.approx(groups.mean().diff().iloc[1])
    assert fit.std_errors["att"] == pytest.approx(np.hypot(*groups.sem()), rel=0.01)


def test_two_stages_and_their_tests_agree_with_linearmodels(panel, firms):
    clustered, factor = {"cov_type": "clustered", "clusters": panel["firm"]}, 300 / 299
    fit = TwoStageLeastSquares().fit(panel)
    assert_same(fit, IV2SLS.from_formula(PEER, panel).fit(**clustered), np.sqrt(factor))
    gmm = IVGMM.from_formula(PEER, panel, weight_type="clustered", clusters=panel["firm"])
    hansen = fit.diagnostics["overidentification_test"]["statistic"]
    assert hansen * factor == pytest.approx(gmm.fit().j_stat.stat)

    fit = TwoStageLeastSquares(covariance="classical").fit(firms)
    peer = IV2SLS.from_formula(PEER, firms).fit(cov_type="unadjusted")
    assert_same(fit, peer)
    assert fit.diagnostics["overidentification_test"]["p_value"] == pytest.approx(peer.sargan.pval)
    assert fit.diagnostics["exogeneity_test"]["statistic"] == pytest.approx(
        peer.wu_hausman().stat, rel=0.02
    )
    first = IV2SLS.from_formula("subsidy ~ 1 + size + cash_flow + budget + priority", firms)
    wald = first.fit(cov_type="unadjusted", debiased=True).wald_test(
        formula="budget = priority = 0"
    )
    assert fit.diagnostics["first_stage_f"] == pytest.approx(wald.stat / 2)
    assert fit.tables["First stage"].loc["subsidy", "partial R2"] == pytest.approx(
        peer.first_stage.diagnostics.loc["subsidy", "partial.rsquared"]
    )


def test_an_instrument_that_moves_rd_directly_is_rejected(panel):
    fit = TwoStageLeastSquares().fit(panel.eval("rd = rd + 0.3 * priority"))
    assert fit.diagnostics["overidentification_test"]["p_value"] < 0.001


def test_weak_instruments_are_flagged(panel):
    with pytest.warns(FirmlabWarning, match="Weak instruments: the effective F for 'subsidy'"):
        TwoStageLeastSquares(instruments="barrier").fit(panel)


def test_instruments_that_move_two_regressors_alike_are_weak(panel):
    twins = panel.eval("twin = subsidy + 0.3 * barrier")
    estimator = TwoStageLeastSquares(outcome="rd ~ subsidy + twin", endogenous="subsidy,twin")
    with pytest.warns(FirmlabWarning, match="the conditional F"):
        assert (estimator.fit(twins).tables["First stage"]["F"] > 50).all()


def test_an_interaction_with_the_subsidy_is_instrumented_too(panel):
    estimator = TwoStageLeastSquares(outcome="rd ~ subsidy * size", instruments="budget * size")
    assert list(estimator.fit(panel).tables["First stage"].index) == ["subsidy", "subsidy:size"]


@pytest.mark.parametrize("instruments", ["", "size", "I(2 * size - cash_flow)"])
def test_a_missing_exclusion_restriction_is_named(panel, instruments):
    with pytest.raises(EstimationError, match=r"Missing exclusion restriction.*'subsidy'"):
        TwoStageLeastSquares(instruments=instruments).fit(panel)


def test_an_endogenous_instrument_is_refused(panel):
    with pytest.raises(OptionError, match="cannot be an instrument"):
        TwoStageLeastSquares(instruments="I(subsidy**2)").fit(panel)
    with pytest.raises(EstimationError, match="predict 'subsidy' exactly"):
        TwoStageLeastSquares(instruments="grant").fit(panel)


def test_three_stages_reduce_to_two_beside_a_reduced_form(panel):
    system, single = ThreeStageLeastSquares().fit(panel), TwoStageLeastSquares().fit(panel)
    names = "rd:" + single.params.index
    np.testing.assert_allclose(system.params[names], single.params, rtol=1e-8)
    np.testing.assert_allclose(system.std_errors[names], single.std_errors, rtol=0.005)


def test_a_system_can_be_typed_as_one_line(panel):
    formulas = ["rd ~ subsidy + poly(size, 2)", "np.maximum(subsidy, 0) ~ poly(budget, 2)"]
    listed = ThreeStageLeastSquares(equations=formulas, endogenous="subsidy")
    typed = listed.replace(equations=", ".join(formulas))
    pd.testing.assert_series_equal(typed.fit(panel).params, listed.fit(panel).params)


def test_a_system_names_the_equation_that_is_not_identified(panel):
    system = ThreeStageLeastSquares(equations=["rd ~ subsidy + size", "subsidy ~ size"])
    with pytest.raises(EstimationError, match="exclusion restriction: the equation for 'rd'"):
        system.fit(panel)


def test_a_column_is_endogenous_where_its_transformation_is_a_response(panel):
    equations = ("rd ~ subsidy + size", "np.log1p(subsidy) ~ size + budget + priority")
    fit = ThreeStageLeastSquares(equations=equations).fit(panel)
    named = ThreeStageLeastSquares(equations=equations, endogenous="subsidy").fit(panel)
    np.testing.assert_allclose(fit.params, named.params)


@pytest.mark.parametrize(("policy", "control"), [("aid", "aid cap"), ("aid [EUR]", "aid")])
def test_column_names_do_not_decide_what_is_instrumented(panel, policy, control):
    def fitted(data, policy, control):
        return TwoStageLeastSquares(
            outcome=f"rd ~ `{policy}` * size + `{control}`",
            endogenous=(policy,),
            instruments="(budget + priority) * size",
        ).fit(data)

    renamed = panel.rename(columns={"subsidy": policy, "cash_flow": control})
    np.testing.assert_allclose(
        fitted(renamed, policy, control).params, fitted(panel, "subsidy", "cash_flow").params
    )
