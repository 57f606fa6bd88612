"""Funded firms' mean less the others' (Cerulli's 4.1)."""

import numpy as np
import pandas as pd

from firmlab.estimators.design_checks import require_binary, require_full_rank
from firmlab.estimators.estimate import Estimate
from firmlab.estimators.treatment.base import Effect, Evaluation
from firmlab.estimators.treatment.formula import require_variation, variable
from firmlab.estimators.treatment.steps import least_squares, small_sample
from firmlab.options import option


class MeanDifference(Evaluation):
    """The difference in mean outcomes, which is the effect only if grants are random."""

    outcome: str = option("rd", "Column of outcomes.")
    treatment: str = option("grant", "Column that is 1 for funded firms and 0 for the others.")

    def fit(self, data: pd.DataFrame) -> Estimate:
        names = {"outcome": self.outcome, "treatment": self.treatment}
        columns = {name: variable(name, data, field) for field, name in names.items()}
        losses = [(f"missing {name}", np.isnan(values)) for name, values in columns.items()]
        sample = self._sample(data, losses)
        outcome, doses = columns[self.outcome][sample.rows], columns[self.treatment][sample.rows]
        require_variation(outcome, self.outcome)
        treated = require_binary(doses, self.treatment)
        regressors = np.column_stack([np.ones(len(sample)), doses])
        require_full_rank(regressors, ["Intercept", self.treatment], "the comparison")
        fit = least_squares(outcome, regressors)
        sandwich = fit.influence * np.sqrt(small_sample(len(sample), 2))
        return self._report(
            f"Difference in means: {self.outcome} by {self.treatment}",
            sample,
            ["att"],
            fit.coefficients[1:],
            sample.cov(sandwich, fit.classical(2))[1:, 1:],
            Effect("att", self.outcome, doses, sample.rows),
            diagnostics={
                "treated": int(treated.sum()),
                "treated_mean": float(outcome[treated].mean()),
                "untreated_mean": float(outcome[~treated].mean()),
            },
        )
