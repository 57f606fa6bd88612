"""Figures 1 to 6 of Aguirre, Tapia and Villacorta (2021) for any panel, and SEM's trace."""

from typing import Any

import numpy as np
import pandas as pd

from firmlab.data.years import calendar_years
from firmlab.errors import FirmlabError, warn
from firmlab.estimators.production.latent.companions import companion, quietly
from firmlab.estimators.production.latent.policy_rules import PolicyRules
from firmlab.estimators.production.latent.result import RulesEstimate
from firmlab.estimators.production.latent.sem import LatentEstimate, StochasticEM
from firmlab.estimators.production.latent.states import centered
from firmlab.reporting.style import COLORS, Exhibit, literal, new_figure

_ALONG = tuple(range(5, 96, 3))  # percentiles of wealth on the horizontal axis
_LINES, _PANELS = (10, 50, 90), (25, 50, 75, 90)
_CHOICES = {"investment": "investment", "wealth": "next year's wealth"}
_BANDS = "Bands are pointwise 95% intervals, and a dotted line is an extrapolation."


def fit_exhibits(
    estimator: StochasticEM | PolicyRules, fit: RulesEstimate, data: pd.DataFrame
) -> list[Exhibit]:
    """All six figures and the trace after `sem`; Figures 1, 2, 4 and 6 after `policy-rules`."""
    exhibits = [_densities(estimator, fit, data)]
    by_iv: Any = fit
    if isinstance(fit, LatentEstimate):
        exhibits += [_nonlinear(fit, "investment", 3), _nonlinear(fit, "wealth", 5), _trace(fit)]
        options = {"seed": estimator.seed, "bootstrap": estimator.bootstrap or 100}
        try:
            by_iv = companion(estimator, "policy-rules", options).fit(data)
        except FirmlabError as problem:
            warn(f"Figures 2 and 4 are left out, since the rules have no IV fit. {problem}")
            by_iv = None
    if by_iv is not None:
        exhibits += [_linear(by_iv, "investment", 2), _linear(by_iv, "wealth", 4)]
    try:
        exhibits.append(_convergence(fit))
    except FirmlabError as problem:
        warn(f"Figure 6 is left out. {problem}")
    return sorted(exhibits, key=lambda exhibit: exhibit.name)


def _densities(
    estimator: StochasticEM | PolicyRules, fit: RulesEstimate, data: pd.DataFrame
) -> Exhibit:
    methods: dict[str, Any] = {"op": {}, "op-wealth": {}}
    if isinstance(estimator, PolicyRules) and not estimator.elasticities:
        methods[estimator.production] = estimator.production_options
    tables = {}
    for name, options in methods.items():
        try:
            with quietly():
                tables[name] = companion(estimator, name, options).fit(data).rows
        except FirmlabError as problem:
            warn(f"Figure 1 leaves out {name}. {problem}")
    if isinstance(fit, LatentEstimate):
        tables["sem"] = fit.rows

    figure, axes = new_figure(width=7, row_height=4)
    panel, years = axes[0, 0], calendar_years(data, estimator.year)
    for name, rows in tables.items():
        assert rows is not None
        known = rows["productivity"].notna().to_numpy()
        # Each row's productivity includes its year's effect, which is no difference between firms.
        values = centered(
            rows["productivity"].to_numpy()[known],
            years[known].astype(np.int64),
            estimator.year_effects,
        )
        panel.plot(*_density(values), label=f"{name} (sd {values.std():.2f})")
    mean = "its year's mean" if estimator.year_effects else "its mean"
    panel.set(xlabel=f"log productivity, less {mean}", ylabel="density", ylim=(0, None))
    panel.legend(frameon=False)
    return Exhibit(
        "figure-1-productivity",
        "The distribution of productivity by each method",
        "Olley-Pakes reads a constrained firm's low investment as low productivity, which "
        "tends to compress the distribution.",
        figure,
    )


def _density(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A normal kernel with Silverman's bandwidth, on binned values so that size costs little."""
    low, lower, upper, high = np.percentile(values, [0.1, 25, 75, 99.9])
    width = 0.9 * min(values.std(), (upper - lower) / 1.34 or np.inf) * len(values) ** -0.2
    counts, edges = np.histogram(values, 500, (low - 3 * width, high + 3 * width))
    middles = (edges[1:] + edges[:-1]) / 2
    kernel = np.exp(-0.5 * ((middles[:, None] - middles) / width) ** 2)
    return middles, kernel / kernel.sum(axis=0) @ counts / (len(values) * (edges[1] - edges[0]))


def _linear(fit: RulesEstimate, rule: str, number: int) -> Exhibit:
    table = fit.propensity_grid(productivity=[50], wealth=_ALONG, capital=_LINES)
    figure, axes = new_figure(1, 2, row_height=3.8)
    for panel, state in zip(axes[0], ("productivity", "wealth"), strict=True):
        slopes = table[(table["rule"] == rule) & (table["slope_in"] == state)]
        _banded_lines(panel, slopes, "capital")
        panel.set(title=f"Effect of {state}", ylabel=f"slope of {_CHOICES[rule]}")
    _legend(figure, axes[0, 0])
    return Exhibit(
        f"figure-{number}-{rule}-iv",
        f"How {_CHOICES[rule]} responds to productivity and to wealth, by IV",
        f"Productivity is the median among firms with that capital. {_BANDS}",
        figure,
    )


def _nonlinear(fit: RulesEstimate, rule: str, number: int) -> Exhibit:
    table = fit.propensity_grid(productivity=_LINES, wealth=_ALONG, capital=_PANELS)
    table = table[(table["rule"] == rule) & (table["slope_in"] == "productivity")]
    figure, axes = new_figure(2, 2, sharey=True)
    for panel, percentile in zip(axes.flat, _PANELS, strict=True):
        _banded_lines(panel, table[table["capital_percentile"] == percentile], "productivity")
        panel.set_title(f"Capital at its {percentile}th percentile")
    figure.supylabel(f"slope of {_CHOICES[rule]} in productivity", fontsize="medium")
    _legend(figure, axes[0, 0])
    return Exhibit(
        f"figure-{number}-{rule}-sem",
        f"How {_CHOICES[rule]} responds to productivity, by SEM",
        f"Productivity's percentiles are among firms with that capital. {_BANDS}",
        figure,
    )


def _banded_lines(panel: Any, table: pd.DataFrame, by: str) -> None:
    across = "wealth_percentile"
    for color, (percentile, line) in zip(COLORS, table.groupby(f"{by}_percentile"), strict=False):
        panel.fill_between(line[across], line["lower"], line["upper"], color=color, alpha=0.2, lw=0)
        _line(panel, line, across, "estimate", color, f"{by}: {percentile:.0f}th percentile")
    panel.set_xlabel("percentile of wealth, given capital")


def _line(panel: Any, line: pd.DataFrame, across: str, up: str, color: str, label: str) -> None:
    panel.plot(line[across], line[up], color=color, linestyle=":", linewidth=1.2)
    panel.plot(line[across], line[up].mask(line["extrapolated"]), color=color, label=label)


def _legend(figure: Any, panel: Any) -> None:
    handles, labels = panel.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)


def _convergence(fit: RulesEstimate) -> Exhibit:
    table = fit.marginal_products()
    poor, *richer = np.unique(table["wealth_percentile"])
    figure, axes = new_figure(3, len(richer), row_height=2.5, sharex=True, sharey="row")
    for row, (percentile, firms) in zip(
        axes, table.groupby("productivity_percentile"), strict=True
    ):
        for panel, rich in zip(row, richer, strict=True):
            for start, color, label in (
                (poor, COLORS[1], f"starts at the {poor:.0f}th percentile of wealth"),
                (rich, COLORS[2], "starts richer"),
            ):
                path = firms[firms["wealth_percentile"] == start]
                _line(panel, path, "year", "marginal_product", color, label)
        row[0].set_ylabel(f"productivity:\n{percentile:.0f}th percentile")
    for top, bottom, rich in zip(axes[0], axes[-1], richer, strict=True):
        top.set_title(f"Against the {rich:.0f}th percentile")
        bottom.set_xlabel("years")
    figure.supylabel("marginal product of capital", fontsize="medium")
    _legend(figure, axes[0, 0])
    return Exhibit(
        "figure-6-marginal-products",
        "Convergence of the marginal product of capital",
        "Firms with the same, constant productivity and different wealth follow the fitted rules "
        "without shocks. A dotted line is an extrapolation, and a path ends if it leaves the data.",
        figure,
    )


def _trace(fit: LatentEstimate) -> Exhibit:
    *heights, steps = (fit.trace.iloc[:, at] for at in range(fit.trace.shape[1]))
    figure, axes = new_figure(len(heights) // 3 + 1, 3, row_height=2.2)
    for panel, values in zip(axes.flat, [*heights, steps], strict=False):
        panel.plot(values, marker=".", markersize=4)
        panel.set_title(literal(values.name), fontsize="medium")
    axes.flat[len(heights)].set_yscale("log")
    for spare in axes.flat[len(heights) + 1 :]:
        spare.set_visible(False)
    figure.supxlabel("iteration", fontsize="medium")
    return Exhibit(
        "trace",
        "EM's path from its start",
        "Every parameter should be flat well before the last iteration. The step is in "
        "complete-data standard errors.",
        figure,
    )
