"""Figures for simulated moments, and for the R&D-jump firm."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from firmlab.catalog import name_of
from firmlab.reporting.style import COLORS, TRUTH, Exhibit, literal, new_figure

_OUTCOMES = {
    "rd_to_assets": "Mean R&D over assets",
    "profit_to_assets": "Mean profit over assets",
    "q": "Mean Q",
    "innovation_rate": "Rate of innovation",
    "return_after_tax": "Mean return to R&D",
    "return_equation_12": "Mean return, equation 12",
    "log_capital": "Mean log capital",
}


def fit_exhibits(estimator: Any, fit: Any, data: pd.DataFrame) -> list[Exhibit]:
    """How well `smm` matches its moments, and which moments drive each estimate."""
    exhibits = [_moment_fit(fit.moments)]
    return exhibits + ([_sensitivity(fit)] if fit.sensitivity.notna().all(axis=None) else [])


def study_exhibits(results: Any) -> list[Exhibit]:
    """The estimated return against the assumed obsolescence rate, if a study assumes several."""
    figure, axes = new_figure(width=7, row_height=4)
    panel, summary = axes[0, 0], results.summary
    scored = summary[summary["parameter"] == "rd_return"]
    for name, rows in scored.groupby("scenario", sort=False):
        estimators = results.scenarios[name].estimators
        rates = {
            label: estimator.obsolescence
            for label, estimator in estimators.items()
            if name_of(estimator) == "rd-return"
        }
        rows = rows.assign(rate=rows["estimator"].map(rates)).dropna(subset="rate")
        if rows["rate"].nunique() < 2:
            continue
        rows, suffix = rows.sort_values("rate"), f": {name}" if len(results.scenarios) > 1 else ""
        bars = panel.errorbar(
            rows["rate"],
            rows["mean"],
            yerr=1.96 * rows["empirical_se"],
            marker="o",
            capsize=3,
            label=literal(f"Estimate{suffix}"),
        )
        style = TRUTH | ({"color": bars[0].get_color()} if suffix else {})
        panel.axhline(rows["truth"].iloc[0], label=literal(f"True return{suffix}"), **style)
    if not panel.has_data():
        return []
    panel.set(xlabel="Assumed obsolescence rate", ylabel="Return to R&D")
    panel.yaxis.set_major_formatter(_percent)
    panel.legend(frameon=False)
    caption = "Mean estimates, with bars of 1.96 standard deviations across replications."
    return [Exhibit("rd-return", "The return by assumed obsolescence", caption, figure)]


def sweep_figure(
    sweeps: pd.DataFrame | Mapping[str, pd.DataFrame],
    outcomes: tuple[str, ...] = ("rd_to_assets", "return_after_tax"),
) -> Figure:
    """Outcomes of `RDJumpFirm.sweep`, a panel each. Several sweeps get a row each, under titles."""
    rows = {"": sweeps} if isinstance(sweeps, pd.DataFrame) else sweeps
    figure, axes = new_figure(len(rows), len(outcomes), row_height=2.9)
    for panels, (title, sweep) in zip(axes, rows.items(), strict=True):
        for index, (panel, outcome) in enumerate(zip(panels, outcomes, strict=True)):
            if outcome not in sweep:
                panel.set_axis_off()
                continue
            panel.set(xlabel=literal(sweep.index.name), ylabel=_OUTCOMES[outcome])
            panel.set_title(literal(title), loc="left", fontsize=10)
            color = COLORS[index % len(COLORS)]
            panel.plot(sweep.index, sweep[outcome], marker="o", markersize=3, color=color)
            if outcome not in ("q", "log_capital"):
                panel.yaxis.set_major_formatter(_percent)
    return figure


def _percent(share: float, _position: int) -> str:
    return f"{round(100 * share, 8):zg}%".replace("-", "−")


def _moment_fit(moments: pd.DataFrame) -> Exhibit:
    tested = "t" in moments and moments["t"].notna().any()
    figure, axes = new_figure(1, 1 + tested, row_height=1.3 + 0.28 * len(moments), sharey=True)
    rows, size = np.arange(len(moments)), moments["target"].abs().replace(0, np.nan)
    gaps = axes[0, 0]
    gaps.use_sticky_edges = False
    if "std_error" in moments:
        # Shares of a target that may be zero are huge, and would flatten every other row.
        size = size.where(size > 1.96 * moments["std_error"])
        margin = 1.96 * moments["std_error"] / size
        gaps.barh(rows, 2 * margin, left=-margin, height=0.6, color="#d9d9d9")
    gaps.plot((moments["model"] - moments["target"]) / size, rows, "o")
    gaps.axvline(0, **TRUTH)
    gaps.set_yticks(rows, [literal(name) for name in moments.index])
    gaps.invert_yaxis()
    gaps.set_xlabel("Model less target, as a share of the target")
    gaps.xaxis.set_major_formatter(_percent)
    gaps.locator_params(axis="x", nbins=6)
    caption = "Dots are the fitted model's moments; a target that may be zero has none."
    caption += " Grey bands are the targets' 95% intervals." if "std_error" in moments else ""
    if tested:
        axes[0, 1].barh(rows, -moments["t"], height=0.6)
        for limit in (-1.96, 1.96):
            axes[0, 1].axvline(limit, **TRUTH)
        axes[0, 1].set_xlabel("The same gap in its own standard errors")
        caption += " Bars beyond the dashed lines are significant at 5%."
    return Exhibit("moment-fit", "Fit of the moments", caption, figure)


def _sensitivity(fit: Any) -> Exhibit:
    if "std_error" in fit.moments:
        shares = fit.sensitivity * fit.moments["std_error"]
        unit = "one standard error"
    else:
        shares = fit.sensitivity * fit.moments["target"].abs()
        unit = "one percent"
    shares = shares.div(shares.abs().max(axis=1).replace(0, 1), axis=0).T
    figure, axes = new_figure(
        width=max(3.5 + 0.8 * shares.shape[1], 5), row_height=1.8 + 0.3 * len(shares)
    )
    panel = axes[0, 0]
    image = panel.imshow(shares, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
    for (row, column), share in np.ndenumerate(shares.to_numpy()):
        color = "white" if abs(share) > 0.6 else "black"
        panel.text(column, row, f"{share:z.2f}", ha="center", va="center", color=color, fontsize=8)
    panel.set_xticks(range(shares.shape[1]), map(literal, shares.columns), rotation=30, ha="right")
    panel.set_yticks(range(len(shares)), map(literal, shares.index))
    panel.grid(False)
    figure.colorbar(image, label="Effect, over the column's largest")
    caption = (
        f"How each estimate moves when one target rises by {unit} (Andrews, Gentzkow and Shapiro "
        "2017), scaled by that estimate's largest response."
    )
    return Exhibit("sensitivity", "Sensitivity of the estimates to the moments", caption, figure)
