import pytest

from firmlab.estimators import SearchFixedPoint
from firmlab.replication import bental_peled


def test_the_iteration_ends_at_the_estimators_root(monkeypatch):
    monkeypatch.setattr(bental_peled, "FIRMS", 200)
    (comparison,) = bental_peled.replicate()
    sample = bental_peled.MODEL.solve().simulate(200, 1, bental_peled.SEED)
    fit = SearchFixedPoint(distribution="pareto", step_cost=0.1, depreciation=0).fit(sample)
    limit = comparison.rows[1]
    assert limit.ours == pytest.approx(fit.params["rate"], rel=1e-3)
    assert limit.tolerance == pytest.approx(3 * fit.std_errors["rate"])


@pytest.mark.slow
def test_appendix_b_replicates():
    (comparison,) = bental_peled.replicate()
    assert comparison.verdict == "replicates"
