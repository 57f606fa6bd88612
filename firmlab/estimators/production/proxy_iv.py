"""Proxy-IV: two noisy signs of productivity, one instrumenting the other."""

from typing import Literal

from firmlab.estimators.production.first_stage import FirstStage
from firmlab.estimators.production.proxy import DEGREE_HELP, MARKOV_HELP, ProxyEstimator
from firmlab.estimators.production.sample import Sample
from firmlab.estimators.production.two_stage import TwoStages
from firmlab.options import option


class ProxyIV(ProxyEstimator):
    """Next year's net worth as the proxy, instrumented by investment; allows policy shocks.

    The defaults depart from Aguirre, Tapia and Villacorta (2021). Their equation 39 is
    `first_stage="linear"`, and their fit of equation 41 is `second_stage="least-squares"`.
    """

    _title = "Proxy-IV"
    _roles = ("capital", "wealth", "wealth_next", "investment")

    degree: int = option(4, DEGREE_HELP, at_least=1, at_most=10)
    markov_degree: int = option(1, MARKOV_HELP, at_least=1, at_most=5)
    first_stage: Literal["polynomial", "linear"] = option(
        "polynomial", "How next year's wealth enters; the paper prints the linear form."
    )
    second_stage: Literal["iv", "least-squares"] = option(
        "iv", "The paper prints least squares, which is inconsistent under policy shocks."
    )

    def _stages(self, sample: Sample, used: Sample) -> TwoStages:
        first = FirstStage(
            used,
            self._roles[:-1],
            self.degree,
            instrument="investment",
            highest_power=1 if self.first_stage == "linear" else None,
        )
        return TwoStages(sample, used, first, self.markov_degree, self.second_stage)
