"""Two-stage estimators that invert a firm's choice to control for its productivity."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Literal

import pandas as pd

from firmlab.estimators.estimate import Estimate
from firmlab.estimators.production.base import ProductionEstimator, report
from firmlab.estimators.production.first_stage import FirstStage
from firmlab.estimators.production.sample import Sample
from firmlab.estimators.production.two_stage import TwoStageFit, TwoStages
from firmlab.options import option

DEGREE_HELP = "Degree of the first-stage polynomial."
MARKOV_HELP = "Degree of productivity's law of motion; 1 is AR(1)."


class ProxyEstimator(ProductionEstimator, ABC):
    """Base of the estimators with a first stage for labour and a second for capital."""

    _title: ClassVar[str]
    _roles: ClassVar[tuple[str, ...]]  # what the first stage needs besides output and labour

    degree: int = option(3, DEGREE_HELP, at_least=1, at_most=10)
    markov_degree: int = option(3, MARKOV_HELP, at_least=1, at_most=5)

    def fit(self, data: pd.DataFrame) -> Estimate:
        """Estimate the elasticities and each row's productivity."""
        sample = self._sample(data, self._roles)
        stages = self._stages(sample, sample.complete(self._roles))
        fit = stages.fit()
        cov, inference = self._covariance(
            sample, lambda: stages.cov(fit), lambda copies: stages.fit(copies).params
        )
        return report(
            self._title,
            data,
            sample,
            fit.params,
            cov,
            used=stages.used,
            output_error=stages.output_error(fit),
            diagnostics=stages.diagnostics(fit) | self._checks(data, stages, fit) | inference,
        )

    @abstractmethod
    def _stages(self, sample: Sample, used: Sample) -> TwoStages:
        """Set up the first stage on `used` and the second on `sample`."""

    def _checks(self, data: pd.DataFrame, stages: TwoStages, fit: TwoStageFit) -> dict[str, Any]:
        """Diagnostics that belong to one estimator."""
        return {}


class ExactProxy(ProxyEstimator):
    """Base of the estimators whose proxy reveals productivity without error."""

    second_stage: Literal["prodest", "least-squares"] = option(
        "prodest",
        "Fit the law of motion to fitted productivity, as R's prodest does, or to net output, as "
        "Olley and Pakes do. The two agree in large samples when the proxy is valid.",
    )

    def _stages(self, sample: Sample, used: Sample) -> TwoStages:
        first = FirstStage(used, self._roles, self.degree)
        return TwoStages(sample, used, first, self.markov_degree, self.second_stage)


class OlleyPakes(ExactProxy):
    """Olley-Pakes: investment and capital reveal productivity."""

    _title = "Olley-Pakes"
    _roles = ("capital", "investment")


class OlleyPakesWealth(ExactProxy):
    """Olley-Pakes with net worth in the proxy equation, for firms with borrowing limits."""

    _title = "Olley-Pakes with wealth"
    _roles = ("capital", "investment", "wealth")


class ProxyWealth(ExactProxy):
    """Next year's net worth, given this year's and capital, reveals productivity."""

    _title = "Proxy-Wealth"
    _roles = ("capital", "wealth", "wealth_next")
