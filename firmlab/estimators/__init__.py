"""Data in, `Estimate` out."""

from firmlab.catalog import ESTIMATORS, lazy_exports
from firmlab.estimators.estimate import Estimate, Estimator
from firmlab.estimators.groups import fit_by

__all__ = ["Estimate", "Estimator", "fit_by"]

__getattr__ = lazy_exports(__name__, *ESTIMATORS.values())
