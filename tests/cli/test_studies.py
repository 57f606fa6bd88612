import pandas as pd
import pytest

from firmlab.montecarlo import Results

STUDY = """
title = "Means"
reps = 6
[model]
name = "tests.montecarlo.toys:Normal"
[sample]
firms = 20
[estimators.mean]
name = "tests.montecarlo.toys:sample_mean"
[estimators.fragile]
name = "tests.montecarlo.toys:troubled"
"""


@pytest.fixture(autouse=True)
def study_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "means.toml").write_text(STUDY)


def test_run_twice_then_report(cli, tmp_path):
    command = ("run", "means.toml", "--workers", 1, "--set", "sample.firms=5", "model.sd=3")
    code, out, err = cli(*command)
    assert code == 0
    assert "6 replications of 5 firms" in out
    assert "Finding" in out
    assert out.endswith("Report: runs/means/report.html\n")
    assert err.count("ZeroDivisionError") == 1
    assert Results.open("runs/means").truth["base"]["variance"] == 9
    columns = "scenario estimator parameter truth mean bias bias_mcse empirical_se model_se rmse"
    columns += " coverage coverage_mcse n_ok n_failed"
    assert set(columns.split()) <= set(pd.read_csv("runs/means/summary.csv"))

    code, again, err = cli(*command)
    assert (code, again) == (0, out)
    assert "6 of 6 replications were already in" in err

    code, _, err = cli("run", "means.toml")
    assert code == 2
    assert "different study" in err

    assert cli("report", "runs/means", "--out", "paper", "--pdf", "--reference", "fragile")[0] == 0
    assert (tmp_path / "paper/figures/distributions-1.pdf").read_bytes().startswith(b"%PDF")
    assert pd.read_csv("paper/paired.csv")["reference"].tolist() == ["fragile"]

    failure = Results.open("runs/means").failures.iloc[0]
    code, out, err = cli("replay", "runs/means", failure["replication"], "--out", "panel.csv")
    assert code == 0
    assert "in troubled" in err  # the traceback
    assert "no longer" not in err
    assert f"{pd.read_csv('panel.csv')['y'].mean():.8g}" in out
    assert cli("replay", "runs/means", 1, "--estimator", "meen")[0] == 2


def test_a_study_in_which_every_fit_fails_exits_2_with_the_reason(cli):
    settings = ("estimators.mean.name=tests.montecarlo.toys:troubled", "model.mean=100")
    code, out, err = cli("run", "means.toml", "--workers", 1, "--set", *settings)
    assert (code, out) == (2, "")
    assert "Every fit failed" in err
    assert "ZeroDivisionError" in err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["run", "missing.toml"], "no study file missing.toml"),
        (["run", "means"], "Did you mean 'means.toml'"),
        (["run", "means.toml", "--workers", "0"], "workers must be at least 1"),
        (["run", "means.toml", "--set", "model.sdd=1"], "Did you mean 'sd'"),
        (["run", "means.toml", "--out", "means.toml"], "is a file"),
        (["run", "means.toml", "--out", "."], "holds other files"),
        (["report", "."], "not a run folder"),
    ],
)
def test_mistakes_exit_2_and_write_nothing(cli, tmp_path, words, message):
    code, out, err = cli(*words)
    assert (code, out) == (2, "")
    assert message in err
    assert [path.name for path in tmp_path.iterdir()] == ["means.toml"]
