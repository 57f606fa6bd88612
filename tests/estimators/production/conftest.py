import numpy as np
import pandas as pd
import pytest


def _linear_firms(firms=400, periods=6, seed=0, policy_sd=0.0, burn_in=20):
    """Firms with linear policies in which wealth matters. The truth is 0.44 and 0.43."""
    random = np.random.default_rng(seed)
    productivity, capital, wealth = random.normal(size=(3, firms))
    years = []
    for year in range(-burn_in, periods):
        shock = random.normal(size=(7, firms))
        productivity = 0.82 * productivity + 0.42 * shock[0]
        labor = (productivity + 0.43 * capital - 0.3 * shock[1]) / 0.56
        capital_next = 0.3 * capital + 0.4 * wealth + 0.6 * productivity + policy_sd * shock[2]
        wealth_next = 0.5 * wealth + 0.1 * capital + 0.7 * productivity + policy_sd * shock[3]
        columns = {
            "firm": np.arange(firms),
            "year": 2000 + year,
            "output": 0.44 * labor + 0.43 * capital + productivity + 0.2 * shock[4],
            "labor": labor,
            "capital": capital,
            "wealth": wealth,
            "materials": (productivity + 0.43 * capital) / 0.56,
            "capital_next": capital_next,
            "wealth_next": wealth_next,
            "true_productivity": productivity,
        }
        if year >= 0:
            years.append(pd.DataFrame(columns))
        # Surprises after the choices are made keep the three states from moving as one.
        capital, wealth = capital_next + 0.3 * shock[5], wealth_next + 0.5 * shock[6]
    return pd.concat(years).sort_values(["firm", "year"]).reset_index(drop=True)


@pytest.fixture(scope="session")
def linear_firms():
    return _linear_firms


@pytest.fixture(scope="session")
def ragged():
    """A small unbalanced panel with gaps, text identifiers, two labour inputs and a control."""
    panel = _linear_firms(firms=200, periods=7, seed=3, policy_sd=0.1)
    random = np.random.default_rng(4)
    panel["skilled"] = 0.3 * panel.labor + random.normal(size=200)[panel.firm]
    panel["skilled"] += 0.2 * random.normal(size=len(panel))
    panel["exporter"] = random.integers(2, size=len(panel))
    panel["output"] += 0.1 * panel.skilled + 0.2 * panel.exporter
    last_year = 2000 + random.integers(2, 12, size=200)[panel.firm]
    panel["firm"] = "plant " + panel.firm.astype(str)
    kept = (random.random(len(panel)) > 0.1) & (panel.year <= last_year)
    return panel[kept].reset_index(drop=True)
