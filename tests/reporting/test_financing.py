import numpy as np

from firmlab.estimators import ControlFunction
from firmlab.models.financing.model import FinancingFirm
from firmlab.reporting.families import fit_exhibits


def test_figures_draw_the_fitted_effects():
    panel = FinancingFirm().solve().simulate(firms=300, periods=3, seed=1)
    estimator = ControlFunction(plot_effect="liquidity", plot_along="age,multi_plant")
    fit = estimator.fit(panel)
    curves, effects = fit_exhibits(estimator, fit, panel)

    assert [axes.get_xlabel() for axes in curves.figure.axes] == ["age", "multi_plant"]
    expected = fit.effect_curve("liquidity", "age").groupby("probability")["estimate"]
    lines = {line.get_label(): line.get_ydata() for line in curves.figure.axes[0].lines}
    np.testing.assert_allclose(
        lines["Constrained"], expected.get_group("innovation_if_constrained")
    )
    drawn = effects.figure.axes[1].lines[0].get_xdata()
    np.testing.assert_allclose(drawn, fit.params.filter(like="ape:innovation:"))
