"""Two-stage estimators that invert a firm's choice to control for its productivity."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Literal

import pandas as pd

from firmlab.errors import warn
from firmlab.estimators.estimate import Estimate
from firmlab.estimators.production.base import DEGREE_HELP, MARKOV_HELP, ProductionEstimator, report
from firmlab.estimators.production.first_stage import FirstStage, wealth_test
from firmlab.estimators.production.sample import Sample
from firmlab.estimators.production.survival import Survival
from firmlab.estimators.production.two_stage import TwoStageFit, TwoStages
from firmlab.options import option

_WEALTH_TEST_HELP = "Test whether wealth belongs in the proxy equation."


class ProxyEstimator(ProductionEstimator, ABC):
    """Base of the estimators with a first stage for labour and a second for capital."""

    _title: ClassVar[str]
    _roles: ClassVar[tuple[str, ...]]  # what the first stage needs besides output and labour

    degree: int = option(3, DEGREE_HELP, at_least=1, at_most=10)
    markov_degree: int = option(3, MARKOV_HELP, at_least=1, at_most=5)

    def fit(self, data: pd.DataFrame) -> Estimate:
        """Estimate the elasticities and each row's productivity."""
        sample = self._sample(data, [*self._roles, *self._other_roles()])
        stages = self._stages(sample, sample.complete(self._roles))
        fit = stages.fit()
        if rivals := fit.second.close_rivals():
            warn(
                f"A capital elasticity of {rivals[0]:.3f} fits about as well as the estimate, "
                f"{fit.second.elasticity:.3f}. The standard error does not reflect that."
            )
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
            diagnostics=stages.diagnostics(fit) | self._checks(stages, fit) | inference,
        )

    @abstractmethod
    def _stages(self, sample: Sample, used: Sample) -> TwoStages:
        """Set up the first stage on `used` and the second on `sample`."""

    def _other_roles(self) -> list[str]:
        """Columns that some option needs, although a row may lack them."""
        return []

    def _checks(self, stages: TwoStages, fit: TwoStageFit) -> dict[str, Any]:
        """Diagnostics that belong to one estimator."""
        return {}


class ExactProxy(ProxyEstimator):
    """Base of the estimators whose proxy reveals productivity without error."""

    second_stage: Literal["prodest", "least-squares"] = option(
        "prodest",
        "Fit the law of motion to fitted productivity, as R's prodest does, or to net output, as "
        "Olley and Pakes do. The two agree in large samples when the proxy is valid.",
    )
    exit_correction: bool = option(
        False, "Add the chance of surviving, from a probit, to the law of motion."
    )

    def _stages(self, sample: Sample, used: Sample) -> TwoStages:
        first = FirstStage(used, self._roles, self.degree)
        survival = Survival(used, self._roles) if self.exit_correction else None
        return TwoStages(
            sample, used, first, self.markov_degree, self.second_stage, survival=survival
        )

    def _other_roles(self) -> list[str]:
        return ["survives"] if self.exit_correction else []


class InputProxy(ExactProxy):
    """Base of the estimators whose proxy is an input, which wealth may also move."""

    wealth_test: bool = option(False, _WEALTH_TEST_HELP)

    def _other_roles(self) -> list[str]:
        return super()._other_roles() + (["wealth"] if self.wealth_test else [])

    def _checks(self, stages: TwoStages, fit: TwoStageFit) -> dict[str, Any]:
        if not self.wealth_test:
            return {}
        return {"wealth_test": wealth_test(stages.used, self._roles[1], self.degree)}


class OlleyPakes(InputProxy):
    """Olley-Pakes: investment and capital reveal productivity."""

    _title = "Olley-Pakes"
    _roles = ("capital", "investment")


class LevinsohnPetrin(InputProxy):
    """Levinsohn-Petrin: materials and capital reveal productivity."""

    _title = "Levinsohn-Petrin"
    _roles = ("capital", "materials")


class OlleyPakesWealth(InputProxy):
    """Olley-Pakes with net worth in the proxy equation, for firms with borrowing limits."""

    _title = "Olley-Pakes with wealth"
    _roles = ("capital", "investment", "wealth")

    wealth_test: bool = option(True, _WEALTH_TEST_HELP)


class ProxyWealth(ExactProxy):
    """Next year's net worth, given this year's and capital, reveals productivity."""

    _title = "Proxy-Wealth"
    _roles = ("capital", "wealth", "wealth_next")
