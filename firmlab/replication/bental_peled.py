"""Appendix B of Bental and Peled (2003): the naive likelihood, and their correction."""

import math

import numpy as np

from firmlab.errors import ConvergenceError
from firmlab.estimators.structural.search.estimators import SearchFixedPoint, SearchNaive
from firmlab.estimators.structural.search.fixed_point import paper_update
from firmlab.estimators.structural.search.result import SearchEstimate
from firmlab.estimators.structural.search.sample import Searches
from firmlab.models.rd_search.ideas import Ideas
from firmlab.models.rd_search.model import RDSearchFirm
from firmlab.replication.comparison import Comparison, Row
from firmlab.reporting.families.search import draw_likelihoods
from firmlab.reporting.style import TRUTH, Exhibit, new_figure

RATE = 20.0  # the one number that the appendix states
FIRMS, SEED = 5000, 1
STANDARD_ERRORS = 3
STARTS = (2.0, 10.0, 60.0)
SETTLED, MAX_ROUNDS = 1e-5, 200

MODEL = RDSearchFirm(
    distribution="pareto",
    rate=RATE,
    step_cost=0.1,
    depreciation=0,
    resources_median=5,
    productivity_sd=0,
)


def replicate() -> list[Comparison]:
    """Both likelihoods on one simulated sample, and the paper's own iteration from three starts."""
    sample = MODEL.solve().simulate(FIRMS, 1, SEED)
    shared = ("distribution", "capital_share", "step_cost", "depreciation")
    known = {name: getattr(MODEL, name) for name in shared}
    naive, corrected = SearchNaive(**known).fit(sample), SearchFixedPoint(**known).fit(sample)
    searches, ideas = corrected._searches, corrected._ideas
    paths = [_iterate(searches, ideas.at(start)) for start in STARTS]

    naive_peak = naive.params["rate"]
    tolerance = STANDARD_ERRORS * corrected.std_errors["rate"]
    # With thresholds at the truth there is no feedback, so here the Hessian is the right measure.
    held_tolerance = STANDARD_ERRORS * corrected.diagnostics["hessian_std_errors"]["rate"]
    held_peak = paper_update(searches, ideas.at(RATE)).rate
    return [
        Comparison(
            title="Appendix B: the bias of maximum likelihood, and its correction",
            reason=(
                "The appendix states only the true rate and shows two curves, which are not "
                "compared point by point. Its claims concern where those curves peak. Our "
                f"naive likelihood peaks at {naive_peak:.2f}, and our iteration takes "
                f"{min(map(len, paths)) - 1} to {max(map(len, paths)) - 1} rounds to settle."
            ),
            criterion=(
                f"A peak agrees with the true rate within {STANDARD_ERRORS} of its own standard "
                f"errors, in one sample of {FIRMS:,} firms. A biased peak lies further off than "
                "that. Starts do not matter if all end within 0.1% of the fixed point."
            ),
            rows=(
                Row("Peak with thresholds held at the true rate", RATE, held_peak, held_tolerance),
                Row("Limit of the paper's iteration", RATE, paths[0][-1], tolerance),
            ),
            claims=(
                (
                    "The naive likelihood peaks below the true rate.",
                    naive_peak < RATE - STANDARD_ERRORS * naive.std_errors["rate"],
                ),
                (
                    "The iteration may start from an arbitrary rate.",
                    all(math.isclose(path[-1], ideas.rate, rel_tol=1e-3) for path in paths),
                ),
            ),
            unstated=(
                f"The sample: {FIRMS:,} firms for one period",
                f"Capital share {MODEL.capital_share}, step cost {MODEL.step_cost}, and a default "
                "productivity of 1, the worst idea",
                f"Lognormal capital and resources, with medians {MODEL.capital_median:g} and "
                f"{MODEL.resources_median:g} and log standard deviations of 1",
            ),
            exhibits=(_exhibit(corrected, paths),),
        )
    ]


def _iterate(searches: Searches, ideas: Ideas) -> list[float]:
    """Section 5.1: maximise with thresholds held still, recompute them, and repeat."""
    path = [ideas.rate]
    for _ in range(MAX_ROUNDS):
        ideas = paper_update(searches, ideas)
        path.append(ideas.rate)
        if math.isclose(path[-1], path[-2], rel_tol=SETTLED):
            return path
    raise ConvergenceError(f"The paper's iteration did not settle in {MAX_ROUNDS} rounds.")


def _exhibit(corrected: SearchEstimate, paths: list[list[float]]) -> Exhibit:
    figure, panels = new_figure(1, 2)
    likelihoods, rounds = panels[0]
    draw_likelihoods(likelihoods, corrected, truth=RATE)
    for path in paths:
        rounds.plot(np.arange(len(path)), path, ".-", label=f"from {path[0]:g}", markersize=4)
    rounds.axhline(RATE, **TRUTH)
    rounds.set(xlabel="round of the paper's iteration", ylabel="rate")
    for panel in panels[0]:
        panel.legend(frameon=False)
    return Exhibit(
        "appendix-b",
        "The two likelihoods of Appendix B",
        "Left: each log-likelihood less its own maximum. The corrected one holds thresholds at the "
        "fixed point. Right: the paper's iteration from three starts.",
        figure,
    )
