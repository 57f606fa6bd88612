"""A study's result in plain words.

A bias has a size and a significance, and they are different things: with enough replications a
bias of no consequence is significant, and with few a large one is not.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import bdtr, stdtrit

from firmlab import __version__
from firmlab.montecarlo import Results

BIASED, SMALL, CLEAN, UNCLEAR, FAILED = "biased", "small", "clean", "unclear", "failed"
_LEVEL = 0.01  # stricter than 5%, since a table makes many comparisons
_ZERO_TRUTH_SHARE = 0.5  # of the estimates' spread: the yardstick where the truth is zero
_WILD = 10  # times the spread of the central estimates
_REPEATED_SHARE = 0.25  # of replications; two workers with one generator repeat nearly half
_IN_FULL = 4  # estimators given a sentence each
_SCENARIOS_IN_FULL = 6


@dataclass(frozen=True)
class Passage:
    heading: str
    sentences: list[str]


def judged(results: Results) -> pd.DataFrame:
    """The summary with a `verdict` on each bias, its `size` in tolerances, and `undercovers`."""
    table = results.summary.copy()
    bias, mcse, truth, spread, n_ok, coverage, intervals = (
        table[name].to_numpy(dtype=float)
        for name in [
            "bias",
            "bias_mcse",
            "truth",
            "empirical_se",
            "n_ok",
            "coverage",
            "n_intervals",
        ]
    )
    with np.errstate(all="ignore"):
        rounding = 1e-10 * np.maximum(np.abs(truth), 1e-2)
        is_zero = np.abs(truth) <= 1e-9 * np.nan_to_num(spread)
        allowed = np.where(is_zero, _ZERO_TRUTH_SHARE * spread, results.tolerance * np.abs(truth))
        allowed = np.maximum(allowed, rounding)
        detected = np.abs(bias) > np.maximum(stdtrit(n_ok - 1, 1 - _LEVEL / 2) * mcse, rounding)
        large = np.abs(bias) > allowed
        # "No bias" needs evidence too: the bias must be pinned down to within the tolerance.
        pinned = np.abs(bias) + stdtrit(n_ok - 1, 0.95) * mcse <= allowed
        table["size"] = np.abs(bias) / allowed
        covered = np.round(np.nan_to_num(coverage) * intervals)
        table["undercovers"] = (intervals > 0) & (
            bdtr(covered, np.maximum(intervals, 1).astype(int), 0.95) < _LEVEL
        )
    table["verdict"] = np.select(
        [n_ok == 0, detected & large, detected, pinned], [FAILED, BIASED, SMALL, CLEAN], UNCLEAR
    )
    table["share"] = np.where(is_zero, np.nan, np.abs(bias) / np.where(is_zero, 1, np.abs(truth)))
    return table


def finding(results: Results) -> list[Passage]:
    """What each scenario shows; or, when there are many, how each estimator does across them."""
    table = judged(results)
    table = table[table["n_ok"] + table["n_failed"] > 0]
    if table.empty:
        return [Passage("", ["There is nothing to score yet."])]
    groups = table.groupby("scenario", sort=False)
    if len(groups) > _SCENARIOS_IN_FULL:
        return [Passage(f"Across {len(groups)} scenarios", _across(table))]
    return [
        Passage(str(name) if len(results.scenarios) > 1 else "", _within(rows))
        for name, rows in groups
    ]


def cautions(results: Results) -> list[str]:
    """What a reader must know before trusting any number."""
    found = []
    if not results.is_complete:
        done, planned = sum(results.completed.values()), results.reps * len(results.scenarios)
        found.append(
            f"This run is not finished: it has {done:,} of {planned:,} replications, counting "
            "all scenarios. Run the study again to carry on."
        )
    made_by = results.manifest["versions"]["firmlab"]
    if made_by != __version__:
        found.append(f"These estimates were made by firmlab {made_by}; this is {__version__}.")
    for change in results.manifest["code_changes"]:
        found.append(
            f"These results mix versions of the code. Earlier replications were kept on "
            f"{change['on'][:10]}, although {listed(change['changes'], 6)}."
        )
    for label, names in results.unscored.items():
        found.append(
            f"{label} is not scored: it estimates {listed(names, 6)}, and the true values are "
            f"called {listed(results.parameters, 8)}. Match them with `targets`."
        )
    return found + _repeats(results)


def _repeats(results: Results) -> list[str]:
    """A model that ignores its seed, or keeps a generator of its own, makes a panel twice."""
    table = results.estimates
    cells = pd.util.hash_pandas_object(table[["estimator", "parameter", "estimate"]], index=False)
    digests = cells.groupby([table["scenario"], table["replication"]], sort=False).sum()
    for name, own in digests.groupby(level="scenario", sort=False):
        repeated = int(own.duplicated().sum())
        if repeated >= _REPEATED_SHARE * len(own):
            return [
                f"In scenario '{name}', {repeated:,} of {len(own):,} replications repeat another's "
                "estimates exactly. Unless the estimates can take only a few values, the model is "
                "not drawing from the `seed` that it is given, and the Monte Carlo errors are "
                "too small."
            ]
    return []


def listed(items: Iterable[object], at_most: int = 12) -> str:
    """Such as "a, b and c", or "a, b and 4 more"."""
    words = [str(item) for item in items]
    if len(words) > at_most:
        words[at_most - 1 :] = [f"{len(words) - at_most + 1} more"]
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} and {words[-1]}"


def _standing(rows: pd.DataFrame) -> str:
    """An estimator is as good as its worst parameter."""
    verdicts = set(rows["verdict"])
    return next(each for each in (BIASED, UNCLEAR, SMALL, CLEAN, FAILED) if each in verdicts)


def _within(table: pd.DataFrame) -> list[str]:
    by_label = {str(label): rows for label, rows in table.groupby("estimator", sort=False)}
    having: dict[str, list[str]] = {each: [] for each in (BIASED, SMALL, CLEAN, UNCLEAR, FAILED)}
    for label, rows in by_label.items():
        having[_standing(rows)].append(label)

    def rows_of(labels: Sequence[str]) -> pd.DataFrame:
        return table[table["estimator"].isin(labels)]

    sentences = _biased({label: by_label[label] for label in having[BIASED]})
    close = [label for label in by_label if label in having[SMALL] + having[CLEAN]]
    if close:
        sentences.append(_close(close, rows_of(close)))
    if having[UNCLEAR]:
        sentences.append(_unclear(having[UNCLEAR], rows_of(having[UNCLEAR])))
    for label, rows in by_label.items():
        failed, tried = int(rows["n_failed"].max()), int((rows["n_ok"] + rows["n_failed"]).max())
        if label in having[FAILED]:
            sentences.append(f"{label} failed in every replication.")
            continue
        # The median's error gives the spread that the estimates would have without their tails.
        core = rows["median_bias_mcse"] * np.sqrt(2 * rows["n_ok"] / np.pi)
        wild = rows[(rows["empirical_se"] > _WILD * core) & (core > 0) & (rows["n_ok"] >= 20)]
        if len(wild):
            row = wild.iloc[0]
            sentences.append(
                f"{label} has a few wild estimates of {row['parameter']}, which dominate its mean "
                f"and spread. Its median bias is {_figure(row['median_bias'], signed=True)}."
            )
        if failed:
            sentences.append(
                f"{label} failed in {failed:,} of {tried:,} replications; its figures describe "
                "only the others, which may flatter it."
            )
    return sentences


def _biased(by_label: dict[str, pd.DataFrame]) -> list[str]:
    worst = {
        label: rows[rows["verdict"] == BIASED].nlargest(len(rows), "size")
        for label, rows in by_label.items()
    }
    if len(worst) > _IN_FULL:
        ranked = sorted(worst, key=lambda label: -worst[label]["size"].iloc[0])
        each = [f"{label} ({_brief(worst[label].iloc[0])})" for label in ranked]
        return [f"{len(each)} estimators are biased. From the worst down: {listed(each, 20)}."]
    sentences = []
    for label, rows in worst.items():
        few = len(rows) <= 2
        errors = listed(_error(row) for _, row in rows.head(2).sort_index().iterrows())
        if few:
            text = f"{label} is biased: it {errors}."
        else:
            text = f"{label} is biased in {len(rows)} of {len(by_label[label])} parameters. "
            text += f"At worst it {errors}."
        if cover := _coverage(rows):
            which = _these(rows) if few else "the biased ones"
            text += f" Its 95% intervals for {which} cover the truth {cover}."
        sentences.append(text)
    return sentences


def _error(row: pd.Series) -> str:
    up = row["bias"] > 0
    if row["truth"] < 0:  # to "overstate" a negative number could mean either direction
        return f"puts {row['parameter']} too {'high' if up else 'low'} by {_amount(row)}"
    return f"{'overstates' if up else 'understates'} {row['parameter']} by {_amount(row)}"


def _close(labels: list[str], rows: pd.DataFrame) -> str:
    one = len(labels) == 1
    largest = rows.loc[rows["size"].idxmax()]
    text = f"{listed(labels, 20)} {'is' if one else 'are'} close to the truth: "
    detected = rows[rows["verdict"] == SMALL]
    if detected.empty:
        text += "no bias can be told from Monte Carlo noise."
    else:
        where = _cell(largest, one)
        what = f"the largest bias, in {where}, is" if len(rows) > 1 else f"its bias in {where} is"
        text += f"{what} {_amount(largest, signed=True)}."
        if len(rows) == 1:
            text += " That is small, but more than Monte Carlo noise."
        elif len(detected) == len(rows):
            text += " These biases are small, but more than Monte Carlo noise."
        else:
            verb = "is" if len(detected) == 1 else "are"
            text += f" Of these {len(rows)} small biases, {len(detected)} {verb} more than"
            text += " Monte Carlo noise."
    return text + _honesty(rows, one)


def _unclear(labels: list[str], rows: pd.DataFrame) -> str:
    one = len(labels) == 1
    open_rows = rows[rows["verdict"] == UNCLEAR]
    if open_rows["bias_mcse"].isna().all():
        return f"One replication is too few to judge {listed(labels, 20)}."
    row = open_rows.loc[open_rows["size"].fillna(0).idxmax()]
    where = _cell(row, one)
    return (
        f"It would take more replications to tell whether {listed(labels, 20)} "
        f"{'has' if one else 'have'} a bias that matters: the bias in {where} is "
        f"{_figure(row['bias'], signed=True)}, with a Monte Carlo standard error of "
        f"{_figure(row['bias_mcse'])}.{_honesty(rows, one)}"
    )


def _honesty(rows: pd.DataFrame, one: bool) -> str:
    """Whether intervals cover as they claim, and if not, the likely cause."""
    whose = "Its" if one else "Their"
    short = rows[rows["undercovers"]]
    if short.empty:
        cover = _coverage(rows)
        return f" {whose} 95% intervals cover the truth {cover}." if cover else ""
    cases = [
        f"{row['coverage']:.0%} of the time for {_cell(row, one)}"
        for _, row in short.sort_values("coverage", kind="stable").iterrows()
    ]
    if len(cases) > 3:
        cases = [f"{_coverage(short)} in {len(cases)} of {len(rows)} cases"]
    text = f" {whose} 95% intervals, though, cover the truth only {listed(cases)}"
    # If intervals would cover once the bias is taken away, the bias is what makes them miss.
    noise = 2.5 * np.sqrt(0.95 * 0.05 / short["n_intervals"])
    narrow = short["bias_eliminated_coverage"] < 0.95 - noise
    off_centre = short["bias"].abs() > 0.5 * short["empirical_se"]
    causes = []
    if (off_centre & (short["verdict"] == SMALL)).any():
        causes.append("at this sample size even a small bias is large beside the standard error")
    if narrow.any():
        names = dict.fromkeys(short.loc[narrow, "estimator"])
        which = "they" if one else f"those of {listed(names, 4)}"
        causes.append(f"{which} are too narrow for the spread of the estimates")
    text += f", because {' and '.join(causes)}." if causes else "."
    others = _coverage(rows[~rows["undercovers"]])
    return text + (f" Otherwise they cover it {others}." if others else "")


def _cell(row: pd.Series, one: bool) -> str:
    return str(row["parameter"]) if one else f"{row['parameter']} from {row['estimator']}"


def _across(table: pd.DataFrame) -> list[str]:
    sentences = []
    for label, rows in table.groupby("estimator", sort=False):
        standings = pd.Series([_standing(cell) for _, cell in rows.groupby("scenario", sort=False)])
        words = {
            BIASED: "is biased",
            SMALL: "is close to the truth",
            UNCLEAR: "needs more replications to judge",
            FAILED: "always fails",
        }
        counts = standings.replace(CLEAN, SMALL).value_counts()
        parts = [
            f"{text} in {'all ' if counts[key] == len(standings) > 1 else ''}{counts[key]}"
            for key, text in words.items()
            if key in counts
        ]
        parts[0] += " scenario" if parts[0].endswith(" 1") else " scenarios"
        text = f"{label} {listed(parts)}."
        scored = rows[rows["verdict"] == BIASED] if BIASED in counts else rows[rows["n_ok"] > 0]
        if len(scored):
            row = scored.loc[scored["size"].fillna(0).idxmax()]
            text += (
                f" Its largest bias is {_amount(row, signed=True)}, in {row['parameter']} at "
                f"{row['scenario']}."
            )
        if cover := _coverage(rows):
            text += f" Its 95% intervals cover the truth {cover}."
        if failed := int(rows.groupby("scenario")["n_failed"].max().sum()):
            text += f" {failed:,} of its fits failed, and are left out."
        sentences.append(text)
    return sentences


def _these(rows: pd.DataFrame) -> str:
    return str(rows["parameter"].iloc[0]) if len(rows) == 1 else "these"


def _coverage(rows: pd.DataFrame) -> str:
    shares = rows["coverage"].dropna()
    if shares.empty:
        return ""
    low, high = f"{shares.min():.0%}", f"{shares.max():.0%}"
    return f"{low if low == high else f'{low} to {high}'} of the time"


def _figure(value: float, signed: bool = False) -> str:
    sign = "+" if signed else ""
    if 100 <= abs(value) < 1e7:
        return f"{value:{sign},.0f}"
    return f"{value:{sign}#.{3 if abs(value) >= 0.1 else 2}g}".rstrip(".")


def _share(share: float) -> str:
    return f"{share:,.0%}" if share >= 0.0995 else f"{share:.1%}"


def _amount(row: pd.Series, signed: bool = False) -> str:
    size = _figure(row["bias"] if signed else abs(row["bias"]), signed)
    if np.isnan(row["share"]):
        return f"{size} (the truth is 0)"
    return f"{size} ({_share(row['share'])} of the true {row['truth']:.3g})"


def _brief(row: pd.Series) -> str:
    if np.isnan(row["share"]):
        return f"{row['parameter']} {_figure(row['bias'], signed=True)}"
    return f"{row['parameter']} {_share(row['share'])} too {'high' if row['bias'] > 0 else 'low'}"
