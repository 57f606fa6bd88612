"""Least squares, the benchmark that ignores how firms choose their inputs."""

import numpy as np
import pandas as pd

from firmlab.estimators.estimate import Estimate
from firmlab.estimators.inference import cluster_cov
from firmlab.estimators.production.base import ProductionEstimator, report
from firmlab.estimators.production.linear import Design, regress
from firmlab.numerics.arrays import FloatArray, IntArray


class OLS(ProductionEstimator):
    """Least squares of output on the inputs; biased when inputs respond to productivity."""

    def fit(self, data: pd.DataFrame) -> Estimate:
        """Estimate the elasticities and each row's productivity."""
        sample = self._sample(data)
        firm, year, years = sample.panel.firm, sample.panel.year, sample.effect_years()
        values = np.vstack([sample.inputs.T, sample["output"]]).T
        values = values - values.mean(axis=0)
        design = Design(
            len(sample),
            lambda part: [np.ones_like(year[part]), year[part, None] == years, values[part]],
        )
        columns = np.arange(design.width - 1)
        slopes = columns[-len(sample.names) :]
        named = dict(zip(slopes.tolist(), sample.names, strict=True))
        fit = regress(design, columns, named)

        def analytic() -> FloatArray:
            return cluster_cov(fit.influence(design, np.eye(design.width)[:, slopes]), firm)

        def refit(copies: IntArray) -> FloatArray:
            weights = copies.astype(float)[firm]
            return regress(design, columns, named, weights=weights).coefficients[slopes]

        cov, inference = self._covariance(sample, analytic, refit)
        params = fit.coefficients[slopes]
        return report("Least squares", data, sample, params, cov, diagnostics=inference)
