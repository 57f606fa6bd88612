import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmlab.errors import DataError, EstimationError, FirmlabWarning, OptionError
from firmlab.estimators import RDReturn
from firmlab.models import RDJumpFirm
from firmlab.montecarlo import Study
from firmlab.reporting.families import rd_jump

pytestmark = pytest.mark.filterwarnings("ignore:With only .* firms")


def make_panel(firms=150, seed=0, obsolescence=0.15):
    """Firms for which the R&D stock really is an input, with elasticity 0.2."""
    random, rows = np.random.default_rng(seed), []
    for firm in range(firms):
        size, luck, stock = random.normal(), 0.2 * random.normal(), np.nan
        for year in range(2000, 2008):
            rd, capital, labor = np.exp(size + 0.6 * random.normal(size=3))
            noise = luck + 0.1 * random.normal() + 0.03 * (year - 2000) + 0.2 * (firm % 4)
            output = labor**0.6 * capital**0.2 * stock**0.2 * np.exp(noise)
            rows.append((firm, year, f"sic {firm % 4}", rd, capital, labor, output, stock))
            first = rd * 1.05 / (obsolescence + 0.05)
            stock = first if year == 2000 else (1 - obsolescence) * stock + rd
    names = ["firm", "year", "sic", "rd", "capital", "labor", "value_added", "stock"]
    return pd.DataFrame(rows, columns=names)


@pytest.mark.parametrize("obsolescence", [0, 0.15, 1])
def test_it_matches_statsmodels_on_a_stock_built_by_a_loop(obsolescence):
    import statsmodels.formula.api as smf

    panel = make_panel(obsolescence=obsolescence).sample(frac=1, random_state=0)
    fit = RDReturn(obsolescence=obsolescence, industry="sic").fit(panel)
    np.testing.assert_allclose(fit.rows["rd_stock"], panel["stock"])
    used = panel.dropna()
    formula = (
        "np.log(value_added) ~ np.log(labor) + np.log(capital) + np.log(stock) + C(year) + sic"
    )
    peer = smf.ols(formula, used).fit(
        cov_type="cluster", cov_kwds={"groups": used["firm"], "use_correction": False}
    )
    np.testing.assert_allclose(fit.params.iloc[:3], peer.params.iloc[-3:])
    np.testing.assert_allclose(fit.std_errors.iloc[:3], peer.bse.iloc[-3:] * (150 / 149) ** 0.5)
    assert fit.diagnostics["adjusted_r_squared"] == pytest.approx(peer.rsquared_adj)
    elasticity = peer.params.iloc[-1]
    assert abs(elasticity - 0.2) < 3 * fit.std_errors["rd_stock"]
    median = (used["value_added"] / used["stock"]).median()
    assert fit.params["rd_return"] == pytest.approx(elasticity * median)
    steady = elasticity * obsolescence * (used["value_added"] / used["rd"]).median()
    assert fit.params.get("steady_state_return", 0) == pytest.approx(steady)


def test_the_returns_error_matches_the_bootstrap():
    # With firm effects and little noise, the median's own error is a large part of the return's.
    panel, estimator = (
        make_panel(400, seed=1, obsolescence=1),
        RDReturn(obsolescence=1, firm_effects=True),
    )
    drawn = estimator.replace(bootstrap=300).fit(panel)
    np.testing.assert_allclose(estimator.fit(panel).std_errors, drawn.std_errors, rtol=0.15)


def test_the_stock_follows_the_calendar():
    panel = make_panel(20)
    holed = panel[(panel["firm"] != 0) | (panel["year"] != 2003)]
    filled = panel.copy()
    filled.loc[3, "rd"] = panel.loc[[2, 4], "rd"].mean()
    fit = RDReturn().fit(holed)
    assert fit.diagnostics["rd_years_interpolated"] == 1
    np.testing.assert_allclose(
        fit.rows["rd_stock"], RDReturn().fit(filled).rows["rd_stock"].drop(3)
    )
    for options in ({"warm_up": 3}, {"first_year": 2003}):
        late = RDReturn(**options).fit(panel)
        assert late.diagnostics["dropped"] == {"only builds the stock": 60}
        np.testing.assert_allclose(
            late.rows["rd_stock"], panel["stock"].where(panel["year"] > 2002)
        )
    closing = RDReturn(lag=0).fit(panel).rows["rd_stock"]
    np.testing.assert_allclose(closing[1:7], panel["stock"][2:8])


@given(st.floats(1e-3, 1e6))
def test_the_currency_does_not_matter(unit):
    panel = make_panel(12)
    converted = panel.assign(
        **{name: panel[name] * unit for name in ("rd", "capital", "value_added")}
    )
    np.testing.assert_allclose(RDReturn().fit(converted).params, RDReturn().fit(panel).params)


def test_mistakes_are_named():
    panel = make_panel(20)
    with pytest.raises(OptionError, match="first stock is infinite"):
        RDReturn(obsolescence=0, growth=0)
    with pytest.raises(DataError, match="no column 'emp'"):
        RDReturn(labor="emp").fit(panel)
    with pytest.raises(DataError, match="never does R&D"):
        RDReturn().fit(panel.assign(rd=0))
    with pytest.raises(EstimationError, match="'capital' is a linear combination of 'labor'"):
        RDReturn().fit(panel.assign(capital=2 * panel["labor"]))
    with pytest.raises(EstimationError, match="'labor' does not vary"):
        RDReturn().fit(panel.assign(labor=5))


def test_on_the_rd_jump_firm_the_return_follows_the_assumed_obsolescence():
    results = Study.load("rd-returns", overrides={"reps": 3, "sample.firms": 300}).run(workers=1)
    summary = results.summary
    assert (summary["n_ok"] == 3).all()
    assert summary["mean"].iloc[0] < summary["truth"].iloc[0] < summary["mean"].iloc[-1]
    assert summary["truth"].iloc[0] == RDJumpFirm(rd_share=1).solve().truth["rd_return"]
    (exhibit,) = rd_jump.study_exhibits(results)
    np.testing.assert_allclose(
        exhibit.figure.axes[0].lines[0].get_ydata().astype(float), summary["mean"]
    )


def test_two_firms_are_refused_since_their_standard_errors_would_be_zero():
    with pytest.raises(EstimationError, match="at least three firms"):
        RDReturn().fit(make_panel(firms=2))


def test_the_stock_only_stands_in_for_profitability_in_the_rd_jump_model():
    panel = RDJumpFirm(rd_share=1).solve().simulate(200, 20, seed=1)
    panel["profitability"] = np.exp(panel["true_log_profitability"])
    estimator = RDReturn(obsolescence=0.335, warm_up=12)
    assert estimator.fit(panel).params["rd_stock"] > 1
    held = estimator.replace(labor="profitability").fit(panel).params
    np.testing.assert_allclose(held.iloc[:3], [1, 0.65, 0], atol=1e-9)


def test_few_firms_draw_a_warning():
    with pytest.warns(FirmlabWarning, match="With only 12 firms"):
        RDReturn().fit(make_panel(firms=12))
