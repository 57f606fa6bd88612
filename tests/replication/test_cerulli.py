import pytest

from firmlab.replication import cerulli


def test_tables_2_and_3_and_the_claims_about_bias_replicate():
    second, third, biases = cerulli.replicate()
    assert (len(second.rows), len(third.rows), len(biases.claims)) == (4, 8, 4)
    for table in (second, third):
        assert len({round(row.published, 6) for row in table.rows}) == len(table.rows)
        assert [row.also for row in table.rows] == pytest.approx([row.ours for row in table.rows])
    assert {each.verdict for each in (second, third, biases)} == {"replicates"}
