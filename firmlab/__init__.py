"""A lab for the econometrics of firms: does this estimator recover the truth?"""

from firmlab.errors import (
    ConvergenceError,
    DataError,
    EstimationError,
    FirmlabError,
    FirmlabWarning,
    OptionError,
)

__version__ = "0.1.0"

__all__ = [
    "ConvergenceError",
    "DataError",
    "EstimationError",
    "FirmlabError",
    "FirmlabWarning",
    "OptionError",
]
