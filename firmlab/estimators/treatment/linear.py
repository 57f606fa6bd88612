"""One equation for R&D, with the subsidy exogenous (Cerulli's 3.1) or instrumented (3.3)."""

import numpy as np
import pandas as pd

from firmlab.errors import OptionError
from firmlab.estimators.design_checks import require_full_rank
from firmlab.estimators.estimate import Estimate
from firmlab.estimators.treatment.base import TermEvaluation
from firmlab.estimators.treatment.formula import Formula
from firmlab.estimators.treatment.instruments import (
    instrument_tests,
    instrumented,
    involving,
    require_outside,
    require_regressors,
)
from firmlab.estimators.treatment.steps import least_squares, small_sample
from firmlab.options import option

OUTCOME = "rd ~ subsidy + size + cash_flow"
INSTRUMENTS = "budget + priority"


class Regression(TermEvaluation):
    """Least squares of R&D on the subsidy and controls: the control-function regression."""

    outcome: str = option(OUTCOME, "Formula for the outcome.")

    def fit(self, data: pd.DataFrame) -> Estimate:
        formula = Formula(self.outcome, data, "outcome")
        sample = self._sample(data, formula.losses())
        equation = formula.on(sample.rows)
        terms = equation.terms
        require_full_rank(equation.regressors, terms, "the outcome equation")
        fit = least_squares(equation.outcome, equation.regressors)
        sandwich = fit.influence * np.sqrt(small_sample(len(sample), len(terms)))
        return self._report(
            f"Least squares: {equation.response}",
            sample,
            terms,
            fit.coefficients,
            sample.cov(sandwich, fit.classical(len(terms))),
            self._effect(equation, sample.rows),
            rows=sample.aligned({"residual": fit.residuals}),
        )


class TwoStageLeastSquares(TermEvaluation):
    """Two-stage least squares, with tests for weak instruments and over-identification."""

    outcome: str = option(OUTCOME, "Formula for the outcome, endogenous terms included.")
    endogenous: tuple[str, ...] = option(("subsidy",), "The regressors to instrument.")
    instruments: str = option(INSTRUMENTS, "Outside instruments, as the right side of a formula.")

    def _validate(self) -> None:
        if not self.endogenous:
            raise OptionError("endogenous must name a regressor. With none, use regression.")

    def fit(self, data: pd.DataFrame) -> Estimate:
        formula = Formula(self.outcome, data, "outcome")
        require_regressors([formula.full], self.endogenous)
        outside = instrument_formula(self.instruments, data)
        require_outside(outside.full, [*self.endogenous, formula.full.response])
        sample = self._sample(data, [*formula.losses(), *outside.losses()])
        equation = formula.on(sample.rows)
        require_regressors([equation], self.endogenous)
        design = instrumented(
            equation.regressors,
            equation.terms,
            involving(equation, self.endogenous),
            outside.on(sample.rows).regressors,
        )
        fit = least_squares(equation.outcome, equation.regressors, design.instruments)
        tests, first_stage = instrument_tests(design, equation.outcome, sample)
        exact = "With no spare instrument, the data cannot test the instruments' validity."
        return self._report(
            f"Two-stage least squares: {equation.response}",
            sample,
            equation.terms,
            fit.coefficients,
            sample.cov(fit.influence, fit.classical()),
            self._effect(equation, sample.rows),
            diagnostics=tests,
            notes=[] if "overidentification_test" in tests else [exact],
            tables={"First stage": first_stage},
            rows=sample.aligned({"residual": fit.residuals}),
        )


def instrument_formula(text: str, data: pd.DataFrame) -> Formula:
    """Instruments alone. They get no constant, which an equation without one must not inherit."""
    return Formula(f"0 + {text}" if text.strip() else "0", data, "instruments", response=False)
