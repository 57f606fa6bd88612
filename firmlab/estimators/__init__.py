"""Data in, `Estimate` out."""

from firmlab.catalog import ESTIMATORS, lazy_exports
from firmlab.estimators.estimate import Estimate, Estimator

__all__ = ["Estimate", "Estimator"]

__getattr__ = lazy_exports(__name__, *ESTIMATORS.values())
