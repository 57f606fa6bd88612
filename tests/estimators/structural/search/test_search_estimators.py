"""The three estimators against plain implementations and known truths."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from firmlab.errors import EstimationError, FirmlabWarning, OptionError
from firmlab.estimators import SearchFixedPoint, SearchNaive, SearchSupport
from firmlab.estimators.structural.search import fixed_point
from firmlab.models import RDSearchFirm
from firmlab.models.rd_search import firms
from firmlab.montecarlo import Study

MODELS = {
    "exponential": RDSearchFirm(),
    "bounded": RDSearchFirm(lower_bound=0.3),
    "pareto": RDSearchFirm(distribution="pareto", rate=20, step_cost=0.4, depreciation=0.1),
    "gamma": RDSearchFirm(distribution="gamma", shape=3.5, rate=4),
}
every_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
SHARED = ("distribution", "lower_bound", "shape", "capital_share", "step_cost", "depreciation")


def informed(estimator, model, **changes):
    return estimator(**{name: getattr(model, name) for name in SHARED} | changes)


def plain_log_likelihoods(panel, model, rate, held_rate):
    """Each row's equation 3.4, with fallbacks added, from scipy's distributions."""
    if model.distribution == "pareto":
        ideas = stats.pareto(rate)
    else:
        ideas = stats.gamma(model.shape or 1, loc=model.lower_bound or 0, scale=1 / rate)
    rejections = panel["true_steps"] - panel["true_adopted"]
    rejected = panel.loc[panel.index.repeat(rejections)]
    taken = rejected.groupby(level=0).cumcount() + 1
    left = rejected["rd"] + rejected["investment"] - taken * model.step_cost
    rule = model.replace(rate=held_rate).solve()
    thresholds = rule.threshold(left, rejected["capital"], rejected["productivity_before"])
    below = np.bincount(rejected.index, ideas.logcdf(thresholds), len(panel))
    return below + np.where(panel["true_adopted"], ideas.logpdf(panel["productivity_after"]), 0)


@every_model
def test_the_fixed_point_and_its_errors_match_a_plain_likelihood(model):
    panel = model.solve().simulate(80, 2, seed=1)
    fit = informed(SearchFixedPoint, model, fallback_margin=1e-12).fit(panel)
    rate = fit.params["rate"]
    step = 1e-4 * rate

    def scores(rate, held):
        higher, lower = (plain_log_likelihoods(panel, model, rate + s, held) for s in (step, -step))
        return (higher - lower) / (2 * step)

    centre = scores(rate, rate)
    hessian = (scores(rate + step, rate) - scores(rate - step, rate)).sum() / (2 * step)
    total = (scores(rate + step, rate + step) - scores(rate - step, rate - step)).sum() / (2 * step)
    meat = (np.bincount(panel["firm"], centre) ** 2).sum() * 80 / 79
    assert abs(centre.sum() / total) < 1e-6 * rate
    assert fit.std_errors["rate"] == pytest.approx(meat**0.5 / -total, rel=1e-3)
    diagnostics = fit.diagnostics
    assert diagnostics["hessian_std_errors"]["rate"] == pytest.approx((-hessian) ** -0.5, rel=1e-3)
    assert diagnostics["iteration_slope"] == pytest.approx(1 - total / hessian, abs=1e-3)
    expected = plain_log_likelihoods(panel, model, rate, rate).sum()
    assert diagnostics["log_likelihood"] == pytest.approx(expected, abs=0.01)


def test_the_papers_iteration_ends_at_the_root_and_so_does_brents_method(monkeypatch):
    model = MODELS["exponential"]
    panel = model.solve().simulate(60, 1, seed=2)
    rate = 1.0
    for _ in range(25):
        rate = optimize.minimize_scalar(
            lambda trial, held=rate: -plain_log_likelihoods(panel, model, trial, held).sum(),
            bounds=(rate / 1.1, rate * 2),
            options={"xatol": 1e-6},
        ).x
    found = informed(SearchFixedPoint, model).fit(panel).params["rate"]
    assert found == pytest.approx(rate, rel=1e-4)
    monkeypatch.setattr(fixed_point, "_SECANTS", 0)
    monkeypatch.setattr(firms, "BATCH", 40)
    assert informed(SearchFixedPoint, model).fit(panel).params["rate"] == pytest.approx(found, 1e-9)


@every_model
def test_the_naive_estimate_is_the_peak_of_a_plain_likelihood(model):
    panel = model.solve().simulate(100, 1, seed=3)
    fit = informed(SearchNaive, model).fit(panel)
    rate = fit.params["rate"]
    lower, peak, higher, truth = (
        plain_log_likelihoods(panel, model, trial, trial).sum()
        for trial in (0.99 * rate, rate, 1.01 * rate, model.rate)
    )
    assert peak > max(lower, higher, truth)
    curvature = (2 * peak - lower - higher) / (0.01 * rate) ** 2
    assert fit.std_errors["rate"] == pytest.approx(curvature**-0.5, rel=0.02)
    assert fit.log_likelihoods([rate])["naive"].item() == pytest.approx(peak, abs=0.01)


@every_model
def test_only_the_naive_estimate_misses_the_truth(model):
    panel = model.solve().simulate(5000, 1, seed=4)
    naive, fixed, support = (
        informed(estimator, model).fit(panel)
        for estimator in (SearchNaive, SearchFixedPoint, SearchSupport)
    )
    assert naive.params["rate"] < 0.6 * model.rate
    assert abs(fixed.params["rate"] - model.rate) < 4 * fixed.std_errors["rate"] < 0.1 * model.rate
    lower, upper = support.conf_int(0.9999).loc["rate"]
    assert lower == support.params["rate"] <= model.rate <= upper < 1.01 * model.rate


def test_the_gammas_shape_is_estimated_when_not_given():
    model = MODELS["gamma"]
    panel = model.solve().simulate(2000, 1, seed=5)
    fit = informed(SearchFixedPoint, model, shape=None).fit(panel)
    for name, truth in model.truth.items():
        assert abs(fit.params[name] - truth) < 4 * fit.std_errors[name] < 0.35 * truth
    given_shape = informed(SearchFixedPoint, model, shape=fit.params["shape"]).fit(panel)
    assert given_shape.params["rate"] == pytest.approx(fit.params["rate"])
    assert given_shape.std_errors["rate"] < fit.std_errors["rate"]
    with pytest.raises(OptionError, match="needs the gamma's shape"):
        SearchSupport(distribution="gamma")


@every_model
def test_the_boundary_is_the_least_rate_at_which_every_accepted_idea_passes(model):
    panel = model.solve().simulate(200, 1, seed=6)
    rate = informed(SearchSupport, model).fit(panel).params["rate"]
    adopted = panel[panel["true_adopted"] == 1]

    def all_pass(rate):
        state = adopted["investment"], adopted["capital"], adopted["productivity_before"]
        thresholds = model.replace(rate=rate).solve().threshold(*state)
        return (adopted["productivity_after"] >= thresholds).all()

    assert all_pass(rate * (1 + 1e-9))
    assert not all_pass(rate * (1 - 1e-9))


def test_the_boundarys_interval_is_exact_in_small_samples():
    model = MODELS["gamma"]
    solution, estimator = model.solve(), informed(SearchSupport, model)
    fits = [estimator.fit(solution.simulate(25, 1, seed)) for seed in range(150)]
    chances = [np.exp(fit._boundary.log_chance(model.rate)) for fit in fits]
    assert stats.kstest(chances, "uniform").pvalue > 0.001
    for fit, chance in zip(fits[:10], chances, strict=False):
        upper = pickle.loads(pickle.dumps(fit)).conf_int(1 - chance).loc["rate", "upper"]
        assert upper == pytest.approx(model.rate)


def test_measurement_error_breaks_the_boundary_and_it_says_so():
    model = RDSearchFirm(measurement_sd=0.05)
    panel = model.solve().simulate(3000, 1, seed=7)
    with pytest.warns(FirmlabWarning, match="contradict the boundary"):
        support = informed(SearchSupport, model).fit(panel)
    assert support.params["rate"] > 1.1 * model.rate
    # A margin as wide as the noise keeps the firms that fell back from passing for adopters.
    fixed = informed(SearchFixedPoint, model, fallback_margin=0.1).fit(panel)
    assert abs(fixed.params["rate"] - model.rate) < 4 * fixed.std_errors["rate"]


def test_the_papers_likelihood_is_biased_when_firms_fall_back():
    model = MODELS["exponential"]
    panel = model.solve().simulate(20_000, 1, seed=8)
    full, paper = (
        informed(SearchFixedPoint, model, likelihood=kind).fit(panel) for kind in ("full", "paper")
    )
    assert full.nobs == len(panel)
    assert full.diagnostics["adopted"] == panel["true_adopted"].sum()
    assert full.diagnostics["never_searched"] == paper.diagnostics["dropped"]["no R&D"] > 0
    assert abs(full.params["rate"] - model.rate) < 4 * full.std_errors["rate"]
    assert paper.params["rate"] < model.rate - 4 * paper.std_errors["rate"]
    with pytest.raises(EstimationError, match="no better than their default"):
        informed(SearchSupport, model, likelihood="paper").fit(panel)


@given(
    st.sampled_from([SearchNaive, SearchFixedPoint, SearchSupport]),
    st.floats(1e-3, 1e6),
    st.floats(1e-3, 1e3),
)
def test_units_and_row_order_do_not_matter(estimator, money, scale):
    panel = RDSearchFirm().solve().simulate(60, 2, seed=9)
    changed = panel.sample(frac=1, random_state=0)
    changed[["capital", "rd", "investment"]] *= money
    changed[["productivity_before", "productivity_after"]] *= scale
    base, moved = estimator().fit(panel), estimator().fit(changed)
    assert scale * moved.conf_int().to_numpy() == pytest.approx(base.conf_int().to_numpy(), 1e-4)


@pytest.mark.parametrize("name", ["exponential", "pareto", "gamma"])
def test_the_scale_is_not_identified(name):
    model = MODELS[name]
    panel = model.solve().simulate(200, 1, seed=10)
    base = informed(SearchFixedPoint, model).fit(panel)
    bound = 1 / 3.4 if name == "pareto" else None
    scaled = informed(SearchFixedPoint, model, scale=3.4, lower_bound=bound).fit(panel)
    factor = 1 if name == "pareto" else 3.4
    assert scaled.params["rate"] == pytest.approx(factor * base.params["rate"])
    assert scaled.diagnostics["log_likelihood"] == pytest.approx(base.diagnostics["log_likelihood"])
    assert "The scale A is not identified" in scaled.summary()


@pytest.mark.parametrize("estimator", [SearchNaive, SearchFixedPoint, SearchSupport])
def test_data_too_thick_tailed_for_the_pareto_are_refused(estimator):
    panel = MODELS["pareto"].solve().simulate(200, 1, seed=11)
    panel["productivity_after"] *= 1e4
    with pytest.raises(EstimationError, match="at or below 1/capital_share"):
        informed(estimator, MODELS["pareto"]).fit(panel)


def test_a_naive_peak_at_the_paretos_limit_has_no_standard_error():
    model = MODELS["pareto"].replace(step_cost=0.02, resources_median=1, depreciation=0.9)
    panel = model.solve().simulate(500, 1, seed=12)
    with pytest.warns(FirmlabWarning, match="least rate that the Pareto allows"):
        fit = informed(SearchNaive, model).fit(panel)
    assert fit.params["rate"] == pytest.approx(1 / 0.56, rel=1e-5)
    assert np.isnan(fit.std_errors["rate"])
    assert fit.log_likelihoods(np.geomspace(1.79, 30, 12))["naive"].argmax() == 0


@pytest.mark.slow
def test_the_search_bias_study():
    results = Study.load("search-bias").run(workers=1)
    summary = results.summary.set_index(["scenario", "estimator"])
    assert (summary["n_ok"] == 500).all()
    share = summary["mean"] / summary["truth"]
    for scenario in ("exponential", "pareto"):
        assert share[scenario, "search-naive"] < 0.5
        for estimator in ("search-fixed-point", "search-support"):
            assert share[scenario, estimator] == pytest.approx(1, abs=0.03)
            assert 0.92 <= summary.loc[(scenario, estimator), "coverage"] <= 0.98
    assert summary.loc[("measurement-error", "search-support"), "coverage"] < 0.2


@pytest.mark.slow
def test_intervals_cover_when_the_shape_is_estimated_on_a_panel():
    model = MODELS["gamma"]
    estimator = informed(SearchFixedPoint, model, shape=None)
    study = Study(model, {"joint": estimator}, reps=300, seed=1, firms=150, periods=2)
    summary = study.run(workers=1).summary
    assert list(summary["parameter"]) == ["rate", "shape"]
    assert (abs(summary["coverage"] - 0.95) < 3 * (0.95 * 0.05 / 300) ** 0.5).all()
