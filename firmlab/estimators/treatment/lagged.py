"""Current and lagged subsidies when errors are autocorrelated (Cerulli's 3.6)."""

from typing import Any

import numpy as np
import pandas as pd

from firmlab.errors import DataError, OptionError
from firmlab.estimators.estimate import Estimate
from firmlab.estimators.treatment.formula import Formula
from firmlab.estimators.treatment.instruments import (
    Instrumented,
    instrument_tests,
    instrumented,
    involving,
    require_outside,
)
from firmlab.estimators.treatment.linear import INSTRUMENTS, OUTCOME, instrument_formula
from firmlab.estimators.treatment.panel_base import (
    MAX_LAGS,
    Calendar,
    PanelEvaluation,
    has_gap,
    lag_names,
)
from firmlab.estimators.treatment.steps import LinearFit, least_squares
from firmlab.numerics.arrays import FloatArray, IntArray
from firmlab.options import option


class LaggedSubsidy(PanelEvaluation):
    """An endogenous subsidy and its lags, with last year's residual for autocorrelated errors.

    Autocorrelation makes the lags endogenous too, so the instruments' own lags instrument them.
    """

    outcome: str = option(OUTCOME, "Formula with this year's subsidy; lags are added.")
    lags: int = option(1, "Lags of the subsidy.", at_least=0, at_most=MAX_LAGS)
    instruments: str = option(INSTRUMENTS, "Instruments that vary over time, as in a + b.")
    exogenous: bool = option(False, "Take the subsidy as exogenous, and use no instruments.")

    def _validate(self) -> None:
        if self.covariance == "classical":
            raise OptionError("lagged-subsidy has only clustered standard errors.")

    def fit(self, data: pd.DataFrame) -> Estimate:
        formula, calendar = (
            Formula(self.outcome, data, "outcome"),
            Calendar(data, self.firm, self.year),
        )
        policy = self._required_policy(formula.full.terms)
        outside = instrument_formula("" if self.exogenous else self.instruments, data)
        require_outside(outside.full, [policy, formula.full.response])
        doses = calendar.lags(formula.term(policy), self.lags)
        candidates = calendar.lags(outside.full.regressors, self.lags)
        losses = [
            *calendar.losses(),
            *formula.losses(),
            *outside.losses(),
            (f"unknown earlier {policy}", has_gap(doses)),
            ("unknown earlier instrument", has_gap(candidates)),
        ]
        sample = self._sample(data, losses)
        equation, rows = formula.on(sample.rows), sample.rows
        others = [at for at, term in enumerate(equation.terms) if term != policy]
        policies = lag_names(policy, self.lags)
        names = [*policies, *(equation.terms[at] for at in others)]
        suspect = np.append([True] * len(policies), involving(equation, [policy])[others])
        suspect &= not self.exogenous
        regressors = np.column_stack([doses[rows], equation.regressors[:, others]])

        def fit_on(at: IntArray, extra: FloatArray) -> tuple[Instrumented, LinearFit]:
            dummies, years = self._year_dummies(calendar.year[rows[at]])
            columns = np.column_stack([regressors[at], extra, dummies])
            terms = [*names, *["autocorrelation"] * extra.shape[1], *years]
            endogenous = np.pad(suspect, (0, len(terms) - len(names)))
            design = instrumented(columns, terms, endogenous, candidates[rows[at]])
            return design, least_squares(equation.outcome[at], columns, design.instruments)

        design, first = fit_on(np.arange(len(rows)), regressors[:, :0])
        position = np.full(len(data) + 1, -1)  # the extra cell answers for rows with no past
        position[rows] = np.arange(len(rows))
        before = position[calendar.earlier(1)[rows]]
        later = np.flatnonzero(before >= 0)
        if not later.size:
            raise DataError(
                f"The panel is too short: {self.lags} lag(s) and last year's residual need firms "
                f"with {self.lags + 2} consecutive years."
            )
        again, second = fit_on(later, first.residuals[before[later], None])
        # Last year's residual is estimated, so the first step's error carries into the second.
        last_year = design.regressors[before[later]]
        moved = second.coefficients[len(names)] * second.weights.T @ last_year
        # It is its own instrument too, which counts unless the errors are exactly AR(1).
        by_instrument = least_squares(first.residuals[before[later]], again.instruments).weights
        loadings = by_instrument[:, (~suspect).sum()] @ second.weights
        moved -= np.outer(loadings, second.residuals @ last_year)
        influence = first.influence @ moved.T
        influence[later] += second.influence

        shown = np.eye(len(second.coefficients))[: len(names) + 1]
        shown = np.vstack([shown, shown[: len(policies)].sum(axis=0)])
        one_step = {
            "estimate": first.coefficients[: len(names)],
            "std_error": np.sqrt(np.diag(sample.cov(first.influence[:, : len(names)]))),
        }
        tables = {
            "Without last year's residual": pd.DataFrame(one_step, pd.Index(names, name="term"))
        }
        tests: dict[str, Any] = {}
        if not self.exogenous:
            tests, tables["First stage"] = instrument_tests(design, equation.outcome, sample)
        return self._report(
            f"Lagged subsidies with autocorrelated errors: {equation.response}",
            sample,
            [*names, "autocorrelation", "long_run"],
            shown @ second.coefficients,
            sample.cov(influence @ shown.T),
            self._effect(equation, rows),
            diagnostics={"second_step_rows": len(later), **tests},
            tables=tables,
            notes=["long_run is the sum of the subsidy's coefficients."],
        )
