"""Productivity's persistence and variances, from net output (equations 29 to 31)."""

import numpy as np
import pandas as pd

from firmlab.errors import DataError, EstimationError, warn
from firmlab.estimators.estimate import Estimate
from firmlab.estimators.inference import cluster_cov
from firmlab.estimators.production.latent.net_output import (
    PROCESS_NAMES,
    PRODUCTION_HELP,
    AfterProduction,
    Production,
)
from firmlab.estimators.production.latent.result import estimates_table
from firmlab.estimators.production.latent.states import centered
from firmlab.estimators.production.sample import Sample
from firmlab.numerics.arrays import FloatArray
from firmlab.options import option

WEAK_INSTRUMENT_F = 10
_FEWEST_ROWS = 10


class ProcessMoments:
    """Net output is an AR(1) plus noise, so its value two years back is a valid instrument.

    `values` holds the persistence, the innovation's variance and the noise's variance.
    """

    def __init__(self, sample: Sample) -> None:
        panel, net = sample.panel, sample["net_output"]
        years = np.array([net, panel.lag(net), panel.lag(net, 2)])
        self.rows = np.flatnonzero(~np.isnan(years).any(axis=0))
        if len(self.rows) < _FEWEST_ROWS:
            raise DataError(
                "The panel is too short: productivity's process needs three consecutive years of "
                f"a firm at least {_FEWEST_ROWS} times, and has them {len(self.rows)} times."
            )
        self._firm, year = panel.firm[self.rows], panel.year[self.rows]
        self._years = [centered(each, year, sample.year_effects) for each in years[:, self.rows]]
        now, last, earlier = self._years
        correlation = np.corrcoef(last, earlier)[0, 1] if last.any() and earlier.any() else 0.0
        if not 1e-9 < abs(correlation) < 1 - 1e-12 or not now @ earlier:
            raise EstimationError(
                "Net output is unrelated to its past, or never changes, so productivity's process "
                "is not identified."
            )
        self.instrument_f = float(len(now) * correlation**2 / (1 - correlation**2))
        persistence = (now @ earlier) / (last @ earlier)
        noise = np.mean(last * last - now * last / persistence)
        innovation = (
            np.mean(now * now - persistence**2 * last * last) - (1 - persistence**2) * noise
        )
        self.values = np.array([persistence, innovation, noise])

    def cov(self) -> FloatArray:
        (now, last, earlier), (persistence, innovation, noise) = self._years, self.values
        surprise, unexplained = now - persistence * last, 1 - persistence**2
        moments = [
            surprise * earlier,
            surprise * last + persistence * noise,
            now * now - persistence**2 * last * last - innovation - unexplained * noise,
        ]
        signal = np.mean(last * last) - noise
        slopes = [
            [np.mean(last * earlier), 0, 0],
            [signal, 0, -persistence],
            [2 * persistence * signal, 1, unexplained],
        ]
        return cluster_cov(np.linalg.solve(np.array(slopes), moments).T / len(now), self._firm)

    def as_sds(self, cov: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The values of `PROCESS_NAMES` and their covariance, given that of `values`."""
        for name, variance in zip(PROCESS_NAMES[1:], self.values[1:], strict=True):
            if variance <= 0:
                warn(
                    f"The variance behind {name} comes out negative ({variance:.3g}), so it is "
                    "shown as zero. It is very small, or productivity is not an AR(1)."
                )
        if self.values[0] >= 1:
            warn(
                f"Persistence is {self.values[0]:.3f}, so productivity never returns to its mean. "
                "Permanent differences between firms have this effect on an AR(1)."
            )
        if self.instrument_f < WEAK_INSTRUMENT_F:
            warn(
                f"Net output is barely related to its past (F = {self.instrument_f:.1f}), so "
                "productivity's process is poorly identified."
            )
        sds = np.sqrt(np.maximum(self.values[1:], 0.0))
        slopes = np.append(1.0, 0.5 / np.where(sds > 0, sds, np.nan))
        return np.append(self.values[0], sds), cov * np.outer(slopes, slopes)


class ProductivityProcess(AfterProduction):
    """Productivity's persistence and volatility, and output's error, after any production fit."""

    production: Production = option("op", PRODUCTION_HELP)

    def fit(self, data: pd.DataFrame) -> Estimate:
        """Fit the production function, then an AR(1) with noise to its residual."""
        net = self._net_output(data)
        sample, process = net.sample, ProcessMoments(net.sample)
        cov, inference = self._two_step_covariance(
            data,
            sample,
            process.cov,
            lambda table: ProcessMoments(self._net_output(table).sample).values,
        )
        used = sample.keep(np.isin(np.arange(len(sample)), process.rows), "no two years before")
        variances = estimates_table(["", "innovation", "output error"], process.values, cov)
        return Estimate.from_arrays(
            PROCESS_NAMES,
            *process.as_sds(cov),
            title="Productivity's process",
            nobs=len(used),
            diagnostics={
                "firms": used.panel.n_firms,
                "dropped": dict(used.panel.dropped),
                **self._describe(net),
                "instrument_f": process.instrument_f,
                **inference,
            },
            tables={"Variances": variances[1:]},
            rows=sample.panel.aligned({"solow_residual": sample["net_output"]}, data),
        )
