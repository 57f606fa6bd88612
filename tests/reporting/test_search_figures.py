import numpy as np
import pytest

from firmlab.estimators import SearchFixedPoint, SearchSupport
from firmlab.models import RDSearchFirm
from firmlab.montecarlo import Study
from firmlab.reporting.families import fit_exhibits, study_exhibits


def lines(panel):
    return {line.get_label(): line for line in panel.lines}


def peak(line):
    return line.get_xdata()[np.nanargmax(line.get_ydata())]


def test_the_study_marks_the_truth_near_the_corrected_peak_only():
    results = Study.load("search-bias", overrides={"reps": 2}).run(workers=1)
    assert results.failures.empty
    figures = {each.name: each.figure for each in study_exhibits("rd-search", results)}
    assert list(figures) == ["thresholds", "likelihoods", "coverage"]
    for panel, truth in zip(figures["likelihoods"].axes, (2.5, 20, 2.5), strict=True):
        drawn = lines(panel)
        assert drawn["truth"].get_xdata()[0] == truth
        assert peak(drawn["corrected"]) == pytest.approx(truth, rel=0.3)
        assert peak(drawn["naive"]) < truth / 2
    curve = lines(figures["thresholds"].axes[0])["median"]
    assert curve.get_ydata() == pytest.approx(
        RDSearchFirm().solve().threshold(curve.get_xdata(), 28, 1)
    )


@pytest.mark.parametrize(
    "estimator", [SearchFixedPoint(), SearchSupport()], ids=["fixed", "support"]
)
def test_a_fit_shows_every_searching_firm_and_peaks_at_the_fixed_point(estimator):
    panel = RDSearchFirm().solve().simulate(150, 1, seed=1)
    fit = estimator.fit(panel)
    panels = {each.name: each.figure.axes[0] for each in fit_exhibits(estimator, fit, panel)}
    points = sum(len(cloud.get_offsets()) for cloud in panels["outcomes"].collections)
    assert points == (panel["rd"] > 0).sum()
    drawn = lines(panels["likelihoods"])
    assert peak(drawn["corrected"]) == SearchFixedPoint().fit(panel).params["rate"]
    assert drawn["this estimate"].get_xdata()[0] == fit.params["rate"]
