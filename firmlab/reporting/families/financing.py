"""Figures for a fit of the control-function estimator."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from firmlab.estimators.financing.control_function import ControlFunction
from firmlab.estimators.financing.result import ControlFunctionEstimate
from firmlab.reporting.style import COLORS, Exhibit, literal, new_figure

_LINES = {
    "innovation_if_constrained": ("Constrained", COLORS[1], "--"),
    "innovation_if_unconstrained": ("Not constrained", COLORS[0], "-"),
}
_MOST_PANELS, _ACROSS = 6, 3


def fit_exhibits(
    estimator: ControlFunction, fit: ControlFunctionEstimate, data: pd.DataFrame
) -> list[Exhibit]:
    """The paper's Figure 1, and all the partial effects side by side."""
    prefix = f"ape:{next(iter(_LINES))}:"
    variables = [name.removeprefix(prefix) for name in fit.params.index if name.startswith(prefix)]
    if not variables:
        return []
    endogenous = [name for name in estimator.endogenous if name in variables]
    variable = estimator.plot_effect or (endogenous or variables)[0]
    along = estimator.plot_along or [name for name in variables if name not in fit.binary]
    along = along if estimator.plot_along else (along or variables)[:_MOST_PANELS]
    return [
        Exhibit(
            "effect-curves",
            f"The effect of {variable} on innovating, constrained or not",
            "Each panel moves one covariate from its 5th to its 95th percentile and holds the "
            "others fixed. Bands are pointwise 95% intervals that carry all stages.",
            _curves(fit, variable, list(along)),
        ),
        Exhibit(
            "partial-effects",
            "Average partial effects",
            "The change in each probability per unit of a variable, with 95% intervals.",
            _effects(fit, variables),
        ),
    ]


def _curves(fit: ControlFunctionEstimate, variable: str, along: list[str]) -> Figure:
    across = min(len(along), _ACROSS)
    figure, axes = new_figure(-(-len(along) // across), across, sharey=True)
    for panel, covariate in zip(axes.flat, along, strict=False):
        curves = fit.effect_curve(variable, covariate)
        for probability, (label, color, dashes) in _LINES.items():
            curve = curves[curves["probability"] == probability]
            panel.plot(curve["value"], curve["estimate"], dashes, color=color, label=label)
            panel.fill_between(
                curve["value"], curve["lower"], curve["upper"], color=color, alpha=0.18, linewidth=0
            )
        panel.set_xlabel(literal(covariate))
    for panel in axes.flat[len(along) :]:
        panel.set_visible(False)
    figure.supylabel(literal(f"Effect of {variable} on Pr(innovating)"), fontsize="medium")
    _legend(figure, axes[0, 0])
    return figure


def _effects(fit: ControlFunctionEstimate, variables: list[str]) -> Figure:
    figure, axes = new_figure(
        1, 3, row_height=1.4 + 0.36 * len(variables), sharex=True, sharey=True
    )
    table = fit.to_frame()

    def draw(panel: Axes, probability: str, offset: float, color: str, label: str = "") -> None:
        rows = table.reindex([f"ape:{probability}:{name}" for name in variables])
        heights = [position + offset for position in range(len(variables))]
        panel.hlines(heights, rows["lower"], rows["upper"], color=color)
        marker = "s" if offset < 0 else "o"
        panel.plot(rows["estimate"], heights, marker, color=color, markersize=4, label=label)

    draw(axes[0, 0], "constraint", 0, COLORS[6])
    draw(axes[0, 1], "innovation", 0, COLORS[6])
    for offset, (probability, (label, color, _)) in zip((-0.15, 0.15), _LINES.items(), strict=True):
        draw(axes[0, 2], probability, offset, color, label)
    titles = ("Pr(constrained)", "Pr(innovating)", "Pr(innovating), by regime")
    for panel, title in zip(axes.flat, titles, strict=True):
        panel.axvline(0, color=COLORS[7], linewidth=0.8)
        panel.set_title(title, fontsize="medium")
    axes[0, 0].set_yticks(range(len(variables)), map(literal, variables))
    axes[0, 0].set_ylim(len(variables) - 0.5, -0.5)
    figure.supxlabel("Average partial effect", fontsize="medium")
    _legend(figure, axes[0, 2])
    return figure


def _legend(figure: Figure, source: Axes) -> None:
    handles, labels = source.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper right", ncols=2, frameon=False)
