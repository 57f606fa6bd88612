import numpy as np
import pytest

from firmlab.errors import FirmlabWarning
from firmlab.replication import warusawitharana as paper


def test_table_4_on_the_papers_grid():
    with pytest.warns(FirmlabWarning, match="edge"):
        table = paper._moments(paper._ESTIMATIONS[1], paper._solve("low-discount"))
    errors = np.array([abs(row.ours / row.published - 1) for row in table.rows])
    assert len(errors) == 13
    assert errors.max() < 0.15
    assert errors.mean() < 0.06
    q = next(row for row in table.rows if row.quantity == "q_mean_rd")
    assert q.also > 5 * q.published


@pytest.mark.slow
def test_every_table_and_figure_is_recomputed():
    comparisons = paper.replicate()
    titles = {each.title.split(":")[0].split(",")[0] for each in comparisons}
    assert titles == {f"Table {number}" for number in range(3, 8)} | {"Figure 1", "Figure 2"}
    for each in comparisons:
        assert each.fitted
        assert np.isfinite([(row.ours, row.also) for row in each.rows]).all()
    assert comparisons[-2].verdict == "replicates"
