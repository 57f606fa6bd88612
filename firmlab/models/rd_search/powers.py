"""Base-two logarithms and powers in plain arithmetic, good to about 1e-15.

The compiler can run these on several numbers at once. It cannot do that with the C library's,
which took most of the recursion's time.
"""

import math

import numpy as np

from firmlab.numerics.jit import inlined

_FRACTION_BITS, _EXPONENT_BIAS = 52, 1023
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
# Taylor coefficients, highest power first: of log2((1 + x) / (1 − x)) / x in x², and of 2^x.
_LOG_SERIES = tuple(2 / (odd * math.log(2)) for odd in range(19, 0, -2))
_POWER_SERIES = tuple(math.log(2) ** order / math.factorial(order) for order in range(12, -1, -1))


@inlined
def log2(positive: float) -> float:
    """Split off a power of two, which leaves a number near one, where the series is short."""
    bits = np.float64(positive).view(np.int64)
    exponent = (bits - _ROOT_HALF) >> _FRACTION_BITS
    near_one = np.int64(bits - (exponent << _FRACTION_BITS)).view(np.float64)
    ratio = (near_one - 1) / (near_one + 1)
    series = 0.0
    for coefficient in _LOG_SERIES:
        series = series * (ratio * ratio) + coefficient
    return float(exponent + ratio * series)


@inlined
def exp2(exponent: float) -> float:
    """Two to a power, which is first clipped to ±1000."""
    exponent = min(max(exponent, -1000.0), 1000.0)
    whole = np.floor(exponent + 0.5)
    series = 0.0
    for coefficient in _POWER_SERIES:
        series = series * (exponent - whole) + coefficient
    power = np.int64((np.int64(whole) + _EXPONENT_BIAS) << _FRACTION_BITS).view(np.float64)
    return float(series * power)
