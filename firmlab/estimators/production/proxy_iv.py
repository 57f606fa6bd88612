"""Proxy-IV: two noisy signs of productivity, one instrumenting the other."""

from typing import Any, Literal

from firmlab.errors import OptionError, warn
from firmlab.estimators.production.base import DEGREE_HELP, MARKOV_HELP
from firmlab.estimators.production.first_stage import FirstStage
from firmlab.estimators.production.proxy import ProxyEstimator
from firmlab.estimators.production.sample import Sample
from firmlab.estimators.production.two_stage import TwoStageFit, TwoStages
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
    instrument_degree: int = option(
        3, "Degree of the second stage's instruments.", at_least=1, at_most=6
    )

    def _validate(self) -> None:
        super()._validate()
        if self.second_stage == "iv" and self.instrument_degree < self.markov_degree:
            raise OptionError("instrument_degree must be at least markov_degree.")

    def _checks(self, stages: TwoStages, fit: TwoStageFit) -> dict[str, Any]:
        strength = fit.first.instrument_f
        # This is the weakest of many directions, so the usual bar of 10 would be far too strict.
        if strength < 1:
            warn(
                f"Investment is a weak instrument for next year's wealth (F = {strength:.2f}), so "
                "the estimates may be far off. Try a lower degree."
            )
        return {"instrument_f": strength}

    def _stages(self, sample: Sample, used: Sample) -> TwoStages:
        first = FirstStage(
            used,
            self._roles[:-1],
            self.degree,
            instrument="investment",
            highest_power=1 if self.first_stage == "linear" else None,
        )
        return TwoStages(
            sample,
            used,
            first,
            self.markov_degree,
            self.second_stage,
            instrument_degree=self.instrument_degree,
        )
