"""Figures for sequential search: thresholds, likelihoods and the coverage of intervals."""

import dataclasses
import math
import textwrap
import warnings
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter, StrMethodFormatter

from firmlab.errors import FirmlabError, FirmlabWarning
from firmlab.estimators.structural.search.estimators import SearchFixedPoint
from firmlab.estimators.structural.search.result import SearchEstimate
from firmlab.models.rd_search.model import RDSearchFirm
from firmlab.reporting.style import COLORS, TRUTH, Exhibit, literal, new_figure

_MAX_PANELS = 6
_LIKELIHOODS = (
    "Each log-likelihood is shown less its own maximum, which a dot marks. The naive one lets "
    "thresholds move with the rate. The corrected one holds them at the fixed point."
)
_THRESHOLDS = (
    "A firm stops at the first idea above its threshold. The threshold falls as resources run "
    "down, and the firm gives up where it meets the default. It steps up wherever one more draw "
    "becomes affordable."
)


def study_exhibits(results: Any) -> list[Exhibit]:
    """The search rule and the likelihoods in each scenario, and what the sandwich is worth."""
    scenarios = dict(list(results.scenarios.items())[:_MAX_PANELS])
    partial = f" The first {_MAX_PANELS} scenarios are shown." * (scenarios != results.scenarios)
    rule_figure, rule_panels = _panels(list(scenarios))
    likelihood_figure, likelihood_panels = _panels(list(scenarios))
    for name, scenario in scenarios.items():
        model = scenario.model
        _draw_thresholds(rule_panels[name], model)
        shared = ("distribution", "lower_bound", "capital_share", "step_cost", "depreciation")
        informed = SearchFixedPoint(**{field: getattr(model, field) for field in shared})
        try:
            sample = scenario.solution.simulate(scenario.firms, scenario.periods, results.seed)
            fit = _quiet_fit(informed.replace(shape=model.truth.get("shape")), sample)
            draw_likelihoods(likelihood_panels[name], fit, truth=model.rate)
        except FirmlabError as problem:
            likelihood_panels[name].text(0.02, 0.3, textwrap.fill(str(problem), 40), fontsize=8)
    for figure in (rule_figure, likelihood_figure):
        _legend(figure)
    return [
        Exhibit(
            "thresholds",
            "Thresholds against resources",
            f"{_THRESHOLDS} Firms have the median productivity.{partial}",
            rule_figure,
        ),
        Exhibit(
            "likelihoods",
            "The naive and corrected likelihoods",
            f"One sample from each scenario. {_LIKELIHOODS}{partial}",
            likelihood_figure,
        ),
        *_coverage_exhibits(results),
    ]


def fit_exhibits(estimator: Any, fit: Any, data: pd.DataFrame) -> list[Exhibit]:
    """The fitted rule, each firm's outcome beside its threshold, and the likelihoods."""
    rule_figure, panels = new_figure(width=6, row_height=4)
    _draw_thresholds(panels[0, 0], fit.model)
    outcome_figure, panels = new_figure(width=6, row_height=4)
    _draw_outcomes(panels[0, 0], fit.rows)
    likelihood_figure, panels = new_figure(width=6, row_height=4)
    corrected = fit
    if not isinstance(estimator, SearchFixedPoint):
        corrected = _quiet_fit(SearchFixedPoint(**dataclasses.asdict(estimator)), data)
    draw_likelihoods(panels[0, 0], corrected)
    panels[0, 0].axvline(fit.params["rate"], label="this estimate", **TRUTH)
    for figure in (rule_figure, outcome_figure, likelihood_figure):
        _legend(figure)
    return [
        Exhibit(
            "thresholds",
            "Thresholds against resources",
            f"{_THRESHOLDS} Firms have the sample's median productivity.",
            rule_figure,
        ),
        Exhibit(
            "outcomes",
            "Outcomes against thresholds",
            "One point a searching firm. The model allows none below the line.",
            outcome_figure,
        ),
        Exhibit(
            "likelihoods", "The naive and corrected likelihoods", _LIKELIHOODS, likelihood_figure
        ),
    ]


def draw_likelihoods(panel: Axes, fit: SearchEstimate, truth: float | None = None) -> None:
    """Both curves around a fixed-point estimate, each less its maximum."""
    model = fit.model
    lowest = 1.02 / model.capital_share if model.distribution == "pareto" else model.rate / 6
    rates = np.geomspace(min(lowest, model.rate), 2 * max(model.rate, truth or 0), 80)
    curves = fit.log_likelihoods(np.union1d(rates, [model.rate]))
    curves = curves.replace(-np.inf, np.nan)
    for color, name in ((COLORS[1], "naive"), (COLORS[0], "corrected")):
        curve = (curves[name] - curves[name].max()) / fit.nobs
        if curve.notna().any():
            panel.plot(curve.index, curve, color=color, label=name)
            panel.plot(curve.idxmax(), 0, "o", color=color, markersize=5)
    if truth is not None:
        panel.axvline(truth, label="truth", **TRUTH)
    panel.set(xscale="log", xlabel="rate", ylabel="log-likelihood a firm")
    depth = min(-panel.get_ylim()[0], 2.0)
    panel.set_ylim(-depth, 0.06 * depth)
    _plain_log_ticks(panel.xaxis)


def _draw_thresholds(panel: Axes, model: RDSearchFirm) -> None:
    solution = model.solve()
    resources = np.linspace(0, max(3 * model.resources_median, 5 * model.step_cost), 600)
    for multiple, label in ((4, "4 × median capital"), (1, "median"), (0.25, "¼ of median")):
        capital = multiple * model.capital_median
        thresholds = solution.threshold(resources, capital, model.productivity_median)
        panel.plot(resources, thresholds, linewidth=1.3, label=label)
    panel.axhline((1 - model.depreciation) * model.productivity_median, label="default", **TRUTH)
    panel.set(xlabel="resources left", ylabel="threshold productivity")


def _draw_outcomes(panel: Axes, rows: pd.DataFrame) -> None:
    searched = rows[rows["steps"] > 0]
    broken = searched["breaks_end_of_search"] == 1
    for label, chosen, color in (
        ("adopted an idea", ~broken & (searched["adopted"] == 1), COLORS[0]),
        ("fell back", ~broken & (searched["adopted"] == 0), COLORS[2]),
        ("below its threshold", broken, COLORS[1]),
    ):
        across, up = searched["threshold"][chosen], searched["productivity_after"][chosen]
        panel.scatter(across, up, s=9, color=color, alpha=0.6, lw=0, label=label, rasterized=True)
    ends = searched["threshold"].agg(["min", "max"])
    panel.plot(ends, ends, **TRUTH)
    panel.set(xscale="log", yscale="log", xlabel="last threshold", ylabel="productivity after")
    for axis in (panel.xaxis, panel.yaxis):
        _plain_log_ticks(axis)


def _coverage_exhibits(results: Any) -> list[Exhibit]:
    """Coverage by both standard errors, if the study has a fixed-point estimator."""
    keys, diagnostics = ["scenario", "replication", "estimator"], results.diagnostics
    hessian = diagnostics[diagnostics["name"] == "hessian_std_errors.rate"]
    fits = results.estimates.query("parameter == 'rate'").merge(hessian, on=keys)
    if fits.empty:
        return []
    reach = (fits["estimate"] - fits["truth"]).abs() / NormalDist().inv_cdf(0.975)
    covered = fits.assign(sandwich=reach <= fits["std_error"], Hessian=reach <= fits["value"])
    groups = ["scenario", "estimator"] if fits["estimator"].nunique() > 1 else ["scenario"]
    coverage = covered.groupby(groups, sort=False)[["sandwich", "Hessian"]].mean()

    figure, panels = new_figure(row_height=1.3 + 0.55 * len(coverage))
    panel, places = panels[0, 0], np.arange(len(coverage))
    for shift, name in ((-0.2, "sandwich"), (0.2, "Hessian")):
        bars = panel.barh(places + shift, coverage[name], height=0.38, label=name)
        panel.bar_label(bars, fmt="{:.1%}", label_type="center", color="white", fontsize=9)
    panel.axvline(0.95, label="95%", **TRUTH)
    names = [literal(", ".join(np.atleast_1d(cell))) for cell in coverage.index]
    panel.set(yticks=places, yticklabels=names, xlim=(0, 1), xlabel="coverage")
    panel.xaxis.set_major_formatter(PercentFormatter(1))
    panel.invert_yaxis()
    _legend(figure)
    caption = (
        "How often the fixed point's 95% interval covers the true rate. Hessian standard errors "
        "treat the thresholds as known, though they come from the estimate."
    )
    return [Exhibit("coverage", "Sandwich and Hessian standard errors", caption, figure)]


def _quiet_fit(estimator: SearchFixedPoint, data: pd.DataFrame) -> SearchEstimate:
    """A fit made only to be drawn, whose warnings the user has already had."""
    with warnings.catch_warnings(action="ignore", category=FirmlabWarning):
        return estimator.replace(marginal_value=False, subsidies=()).fit(data)


def _panels(names: list[str]) -> tuple[Figure, dict[str, Axes]]:
    columns = min(len(names), 3)
    figure, axes = new_figure(math.ceil(len(names) / columns), columns)
    for spare in axes.flat[len(names) :]:
        spare.remove()
    panels = dict(zip(names, axes.flat, strict=False))
    for name, panel in panels.items():
        panel.set_title(literal(name), fontsize=10)
    return figure, panels


def _legend(figure: Figure) -> None:
    entries: dict[str, Any] = {}
    for panel in figure.axes:
        handles, labels = panel.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=4, frameon=False)


def _plain_log_ticks(axis: Any) -> None:
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 300 else (1,)))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())
