"""Several equations at once, by three-stage least squares (Cerulli's 3.3.1)."""

import re
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from firmlab.data.formulas import Equation
from firmlab.errors import EstimationError, OptionError
from firmlab.estimators.clustering import Sample
from firmlab.estimators.design_checks import require_full_rank
from firmlab.estimators.estimate import Estimate
from firmlab.estimators.treatment.base import TermEvaluation
from firmlab.estimators.treatment.formula import Formula
from firmlab.estimators.treatment.instruments import (
    Instrumented,
    instrument_tests,
    instrumented,
    involving,
    require_outside,
    require_regressors,
    with_source,
)
from firmlab.estimators.treatment.linear import OUTCOME, instrument_formula
from firmlab.estimators.treatment.steps import least_squares
from firmlab.numerics.arrays import FloatArray
from firmlab.options import option


class ThreeStageLeastSquares(TermEvaluation):
    """Three-stage least squares for R&D, the subsidy and any further equations.

    Every response is endogenous, and every other term of any equation is an instrument in all.
    The additionality case refers to the first equation.
    """

    equations: tuple[str, ...] = option(
        (OUTCOME, "subsidy ~ size + cash_flow + budget + priority"), "One formula an equation."
    )
    endogenous: tuple[str, ...] = option((), "Endogenous regressors that have no equation.")
    instruments: str = option("", "Instruments that are in no equation, as in a + b.")

    _auto_is_classical: ClassVar[bool] = True

    def _validate(self) -> None:
        if len(self._formulas()) < 2:
            raise OptionError("equations needs at least two formulas. For one, use 2sls.")

    def _formulas(self) -> list[str]:
        # A list typed as text is cut at every comma, even one inside a formula such as poly(x, 2).
        pieces = re.split(r";|,(?=[^,;()~]*(?:\([^~]*\))?[^,;()~]*~)", ",".join(self.equations))
        return [piece.strip() for piece in pieces if piece.strip()]

    def fit(self, data: pd.DataFrame) -> Estimate:
        formulas = [Formula(text, data, "equations") for text in self._formulas()]
        responses = [formula.full.response for formula in formulas]
        if len(set(responses)) < len(responses):
            raise OptionError("Each of the equations needs a response of its own.")
        require_regressors([each.full for each in formulas], self.endogenous)
        inside = [name for each in responses for name in with_source(each, data.columns)]
        inside += self.endogenous
        outside = instrument_formula(self.instruments, data)
        require_outside(outside.full, inside)
        losses = [loss for formula in (*formulas, outside) for loss in formula.losses()]
        sample = self._sample(data, losses)

        equations = [formula.on(sample.rows) for formula in formulas]
        exogenous = [each.regressors[:, ~involving(each, inside)] for each in equations]
        candidates = np.column_stack([*exogenous, outside.on(sample.rows).regressors])
        designs, tests, stages = [], dict[str, Any](), {}
        for equation in equations:
            where = f"the equation for '{equation.response}'"
            suspect = involving(equation, inside)
            design = instrumented(equation.regressors, equation.terms, suspect, candidates, where)
            designs.append(design)
            if suspect.any():
                found, stages[equation.response] = instrument_tests(
                    design, equation.outcome, sample
                )
                tests |= {f"{equation.response}:{name}": test for name, test in found.items()}
        values, cov, residuals = _three_stages(equations, designs, sample)
        tables = {f"First stage for {name}": table for name, table in stages.items()}
        tables["Correlation of errors"] = pd.DataFrame(residuals, columns=responses).corr()
        return self._report(
            f"Three-stage least squares: {', '.join(responses)}",
            sample,
            [f"{each.response}:{term}" for each in equations for term in each.terms],
            values,
            cov,
            self._effect(equations[0], sample.rows, f"{responses[0]}:"),
            diagnostics=tests,
            tables=tables,
        )


def _three_stages(
    equations: list[Equation], designs: list[Instrumented], sample: Sample
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Coefficients in the formulas' order, their covariance, and the second stage's residuals."""
    from linearmodels.system import IV3SLS

    residuals = np.column_stack(
        [
            least_squares(equation.outcome, design.regressors, design.instruments).residuals
            for equation, design in zip(equations, designs, strict=True)
        ]
    )
    for equation, errors in zip(equations, residuals.T, strict=True):
        if errors.std() <= 1e-9 * equation.outcome.std():
            raise EstimationError(
                f"The equation for '{equation.response}' is an identity. Drop it."
            )
    require_full_rank(residuals, [each.response for each in equations], "the equations' errors")

    # linearmodels judges rank in the data's own units, so it gets columns of equal length.
    system, units, order = {}, [], list[int]()
    for number, (equation, design) in enumerate(zip(equations, designs, strict=True)):
        lengths = np.linalg.norm(design.regressors, axis=0)
        scaled = replace(design, regressors=design.regressors / lengths)
        outcome_length = np.linalg.norm(equation.outcome)
        parts = {
            "dependent": equation.outcome[:, None] / outcome_length,
            "exog": scaled.regressors[:, ~design.endogenous],
            "endog": scaled.regressors[:, design.endogenous],
            "instruments": design.excluded / np.linalg.norm(design.excluded, axis=0),
        }
        system[f"e{number:04d}"] = {key: part if part.size else None for key, part in parts.items()}
        units.append(outcome_length / lengths)
        # It lists an equation's exogenous terms first.
        order.extend(len(order) + np.argsort(np.argsort(design.endogenous, kind="stable")))
    options: dict[str, Any] = {"cov_type": "unadjusted" if sample.classical else "robust"}
    if sample.clusters is not None:
        options = {"cov_type": "clustered", "clusters": sample.clusters, "group_debias": True}
    fit = IV3SLS(system).fit(method="gls", full_cov=True, **options)
    unit = np.concatenate(units)
    cov = fit.cov.to_numpy()[np.ix_(order, order)] * np.outer(unit, unit)
    return fit.params.to_numpy()[order] * unit, cov, residuals
