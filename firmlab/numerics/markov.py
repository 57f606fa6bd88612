"""Finite Markov chains that stand in for an AR(1) process."""

import functools
import warnings
from typing import Literal

import numpy as np

from firmlab.numerics.arrays import FloatArray

Method = Literal["tauchen", "rouwenhorst"]


@functools.lru_cache(maxsize=64)
def discretize_ar1(
    method: Method, points: int, persistence: float, volatility: float, span: float = 3.0
) -> tuple[FloatArray, FloatArray]:
    """Evenly spaced nodes around zero and their transition matrix, both read-only.

    `volatility` is the innovation's standard deviation. Tauchen's nodes reach `span`
    unconditional standard deviations each way; Rouwenhorst's method sets its own span.
    """
    from quantecon import markov  # slow to import, and workers never need it

    if method == "tauchen":
        chain = markov.tauchen(points, persistence, volatility, n_std=span)
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # it announces an old change of signature every time
            chain = markov.rouwenhorst(points, persistence, volatility)
    nodes, transition = np.array(chain.state_values), np.array(chain.P)
    nodes.flags.writeable = transition.flags.writeable = False
    return nodes, transition
