"""Two estimators and a model of one's own, as `own_study.toml` uses them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


def fixed_effects(data):
    """A function: it takes the panel, and gives each parameter's estimate and standard error."""
    columns = ["output", "labor", "capital"]
    within = data[columns] - data.groupby("firm")[columns].transform("mean")
    return _least_squares(within, data["firm"])


@dataclass(frozen=True)
class LongDifferences:
    """A class: its fields become keys of the study file."""

    years: int = 1

    def fit(self, data):
        levels = data.set_index(["firm", "year"])[["output", "labor", "capital"]]
        earlier = levels.rename(lambda year: year + self.years, level="year")
        changes = (levels - earlier).dropna()
        return _least_squares(changes, changes.index.get_level_values("firm"))


def drifting_firms(firms, periods, seed, labor=0.6, capital=0.3, drift=0.0):
    """A model: its numeric arguments are true values, and can be swept.

    Firms hire more when they are more productive. With no drift productivity is fixed, and both
    estimators above remove it; with drift it is a random walk, and they cannot.
    """
    random = np.random.default_rng(seed)
    steps, hiring, building, noise = random.normal(size=(4, firms, periods))
    productivity = random.normal(size=(firms, 1)) + drift * steps.cumsum(axis=1)
    workers, machines = productivity + 0.5 * hiring, 0.5 * building
    output = labor * workers + capital * machines + productivity + 0.2 * noise
    return pd.DataFrame(
        {
            "firm": np.repeat(np.arange(firms), periods),
            "year": np.tile(np.arange(periods), firms),
            "output": output.ravel(),
            "labor": workers.ravel(),
            "capital": machines.ravel(),
            "true_productivity": productivity.ravel(),
        }
    )


def _least_squares(table, firm):
    """Regress output on the inputs, with standard errors clustered by firm."""
    names = ["labor", "capital"]
    inputs, output = table[names].to_numpy(), table["output"].to_numpy()
    bread = np.linalg.inv(inputs.T @ inputs)
    estimates = bread @ inputs.T @ output
    scores = pd.DataFrame(inputs * (output - inputs @ estimates)[:, None])
    influence = scores.groupby(np.asarray(firm)).sum().to_numpy() @ bread
    errors = np.sqrt((influence**2).sum(axis=0))
    return {name: (estimates[at], errors[at]) for at, name in enumerate(names)}
