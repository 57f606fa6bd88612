"""Zip plots, which show where intervals miss (Morris, White and Crowther, 2019)."""

from typing import Any

import numpy as np
import pandas as pd

from firmlab.montecarlo import Results
from firmlab.reporting.study_figures import label_text, panels, scored, shown_scenarios
from firmlab.reporting.style import COLORS, TRUTH, Exhibit

_MAX_INTERVALS = 400  # drawn in one panel; more would not be seen
_CAPTION = (
    "Each line is one replication's 95% interval, ranked by how far the truth (dashed) lies from "
    "the estimate. Orange intervals miss it. With correct coverage the orange starts at the dotted "
    "line; a lean to one side is bias. Each panel has its own scale."
)


def zip_plots(results: Results, max_panels: int) -> list[Exhibit]:
    """A figure for each scenario and parameter, as far as `max_panels` allows."""
    table = scored(results)
    table = table[table["n_intervals"] > 0]
    cells = results.estimates.groupby(["scenario", "estimator", "parameter"])
    names = shown_scenarios(results, max(max_panels // 8, 2))
    exhibits: list[Exhibit] = []
    for parameter, name in ((each, name) for each in results.parameters for name in names):
        rows = table[(table["scenario"] == name) & (table["parameter"] == parameter)]
        max_panels -= len(rows)
        if max_panels < 0 and exhibits:
            break
        if rows.empty:
            continue
        figure, axes = panels(len(rows), 2.7, across=5, sharey=True)
        for axis, (_, row) in zip(axes, rows.iterrows(), strict=True):
            _zip(axis, cells.get_group((name, row["estimator"], parameter)), row["truth"])
            title = f"{label_text(row['estimator'], 20, 1)}\ncovers {row['coverage']:.0%}"
            axis.set_title(title, fontsize=10)
        axes[0].set_ylabel("centile")
        where = f", {name}" * (len(results.scenarios) > 1)
        numbers = list(results.scenarios).index(name) + 1, results.parameters.index(parameter) + 1
        file = "zip-{}-{}".format(*numbers)
        exhibits.append(Exhibit(file, f"Intervals for {parameter}{where}", _CAPTION, figure))
    return exhibits


def ranked(fits: pd.DataFrame, truth: float) -> pd.DataFrame:
    """Intervals from the most comfortably covering to the worst miss.

    The distance is in units of the interval's own arm, so it suits asymmetric intervals too.
    """
    fits = fits.dropna(subset=["lower", "upper"])
    arm = fits["upper"].where(truth >= fits["estimate"], fits["lower"]) - fits["estimate"]
    distance = ((truth - fits["estimate"]) / arm).abs().fillna(0)
    misses = (truth < fits["lower"]) | (truth > fits["upper"])
    return fits.assign(misses=misses, distance=distance).sort_values(["misses", "distance"])


def _zip(axis: Any, fits: pd.DataFrame, truth: float) -> None:
    fits = ranked(fits, truth)
    count = min(len(fits), _MAX_INTERVALS)
    fits = fits.iloc[((np.arange(count) + 0.5) * len(fits) / count).astype(int)]
    ends = fits[["lower", "upper", "estimate"]].to_numpy().ravel()
    low, high = np.quantile(ends[np.isfinite(ends)], [0.005, 0.995])
    low, high = min(low, truth), max(high, truth)
    margin = 0.08 * (high - low) or 0.05 * abs(truth) or 0.05
    low, high = low - margin, high + margin
    axis.hlines(
        100 * (np.arange(count) + 0.5) / count,
        fits["lower"].clip(low, high),
        fits["upper"].clip(low, high),
        colors=np.where(fits["misses"], COLORS[1], COLORS[5]).tolist(),
        linewidth=min(max(110 / count, 0.45), 2.5),
    )
    axis.axvline(truth, **TRUTH)
    axis.axhline(95, color="#222222", linestyle=":", linewidth=1)
    axis.set(xlim=(low, high), ylim=(0, 100), yticks=[5, 50, 95])
    axis.locator_params(axis="x", nbins=3)
    axis.tick_params(labelsize=8)
    axis.grid(visible=False)
