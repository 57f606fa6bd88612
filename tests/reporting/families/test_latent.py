import json

import numpy as np
import pandas as pd
import pytest

from firmlab.errors import FirmlabWarning
from firmlab.estimators import PolicyRules, StochasticEM
from firmlab.models import CollateralFirm
from firmlab.reporting import fit_exhibits


@pytest.fixture(scope="module")
def panel():
    return CollateralFirm(policy_sd=0.05).solve().simulate(300, 6, seed=2)


def test_sem_draws_the_six_figures_from_its_own_numbers(panel):
    estimator = StochasticEM(bootstrap=3)
    fit = estimator.fit(panel)
    *figures, trace = (exhibit.figure for exhibit in fit_exhibits(estimator, fit, panel))
    assert [len(figure.axes) for figure in figures] == [1, 2, 4, 2, 4, 9]

    densities = figures[0].axes[0].lines
    assert [line.get_label().split()[0] for line in densities] == ["op", "op-wealth", "sem"]
    for line in densities:
        assert np.trapezoid(line.get_ydata(), line.get_xdata()) == pytest.approx(1, abs=0.01)
    for figure, rule in ((figures[2], "investment"), (figures[4], "wealth")):
        slopes = fit.propensity_grid([10], [5], [25]).set_index(["rule", "slope_in"]).estimate
        assert figure.axes[0].lines[0].get_ydata()[0] == pytest.approx(slopes[rule, "productivity"])
        assert len(figure.axes[0].collections) == 3  # a band for each line
    poorest = fit.marginal_products([90], [10]).marginal_product
    np.testing.assert_allclose(figures[5].axes[-1].lines[0].get_ydata(), poorest)
    np.testing.assert_allclose(trace.axes[0].lines[0].get_ydata(), fit.trace.labor)


@pytest.mark.filterwarnings("ignore:At the root")
def test_translog_has_no_figure_6(panel):
    options = {"technology": "translog", "proxy": "investment"}
    estimator = PolicyRules(production="acf", production_options=options, bootstrap=0)
    fit = estimator.fit(panel)
    with pytest.warns(FirmlabWarning, match="Cobb-Douglas"):
        assert [each.name[7] for each in fit_exhibits(estimator, fit, panel)] == ["1", "2", "4"]


def test_the_command_line_writes_rows_figures_and_tables(cli, panel, tmp_path):
    source, out = tmp_path / "firms.csv", tmp_path / "fitted.csv"
    shuffled = panel.sample(frac=1, random_state=0)
    shuffled.to_csv(source, index=False)
    assert cli("estimate", "sem", source, "--out", out)[0] == 0
    written = pd.read_csv(out)
    assert list(written.firm) == list(shuffled.firm)
    assert written.productivity.corr(written.true_productivity) > 0.98

    known = ("--elasticities", "labor=0.44,capital=0.43", "--json")
    code, text, _ = cli("estimate", "policy-rules", source, *known, "--plots", tmp_path / "plots")
    assert code == 0
    assert {"propensities", "marginal_products"} < json.loads(text).keys()
    assert len(list((tmp_path / "plots").glob("*.png"))) == 4
    _, text, _ = cli("estimate", "productivity-process", source, *known)
    assert json.loads(text)["params"]["persistence"] == pytest.approx(0.82, abs=0.06)


def test_with_year_effects_inflation_does_not_widen_figure_1(panel):
    estimator = PolicyRules(year_effects=True, bootstrap=0)
    real = panel.sample(frac=1, random_state=0)
    curves = []
    for data in (real, real.assign(output=real.output + 0.5 * real.year)):
        figure = fit_exhibits(estimator, estimator.fit(data), data)[0].figure
        curves.append([line.get_xydata() for line in figure.axes[0].lines])
    np.testing.assert_allclose(*curves, atol=1e-3)
