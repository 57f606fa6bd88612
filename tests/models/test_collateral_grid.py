import numpy as np
import pytest

from firmlab.montecarlo import Study


@pytest.mark.slow
def test_estimates_barely_move_on_a_finer_grid():
    finer = {"model.productivity_points": 23, "model.wealth_points": 63, "model.ratio_points": 38}
    usual, fine = (
        Study.load("op-bias", {"reps": 10} | grid).run().summary["mean"] for grid in ({}, finer)
    )
    largest = np.abs(usual - fine).max()
    print(f"largest move: {largest:.4f}")
    assert 0 < largest < 0.005
