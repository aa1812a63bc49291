"""How high and how fast the default mixture search gets, beside mclust and an earlier checkout.

Eight of the twelve data sets, and mclust, come from R: install its packages mclust, MASS and
mlbench. Without them the script runs on the other four. All of it takes about ten minutes.
"""

import importlib
import statistics
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Iterable
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from scripts.benchmarks.public_data import (
    larger_data,
    mclust_log_likelihoods,
    mclust_table_seconds,
    public_data,
)
from scripts.timing import figure, make_parser, print_header, print_row, seconds

CODES = [
    *("EII", "VII", "EEI", "VEI", "EVI", "VVI", "EEE"),
    *("VEE", "EVE", "VVE", "EEV", "VEV", "EVV", "VVV"),
]
NAMED = ["equal", "proportional", "cpc", "unrelated"]
COUNTS = range(2, 6)
SAME = 0.1  # Log-likelihoods this close count as one maximum.
OURS, BASELINE = "ours", "baseline"
COMPARISON = ("seconds", "baseline's over ours", "ends above the baseline", "below it")


class Outcome(NamedTuple):
    log_likelihood: float
    smallest_group: float
    seconds: float


def load_packages(baseline: str | None) -> dict[str, ModuleType]:
    """Import this checkout's torch_plr and, under the same name, that of the `baseline` folder."""
    packages = {}
    if baseline is not None:
        sys.path.insert(0, baseline)
        packages[BASELINE] = importlib.import_module("torch_plr")
        sys.path.remove(baseline)
        for name in [name for name in sys.modules if name.partition(".")[0] == "torch_plr"]:
            del sys.modules[name]
    return packages | {OURS: importlib.import_module("torch_plr")}


def fit_all(
    options: Namespace, problems: Iterable[tuple[np.ndarray, int, dict[str, Any]]]
) -> dict[str, list[Outcome]]:
    """Fit each (rows, number of groups, keywords), with the packages taking turns."""
    outcomes: dict[str, list[Outcome]] = {name: [] for name in options.packages}
    for x, k, keywords in problems:
        for name, package in options.packages.items():
            start = time.perf_counter()
            try:
                result = package.fit_mixture(x, k, device=options.device, **keywords)
                end = result.log_likelihood, min(result.sizes)
            except ValueError:  # Every start has collapsed.
                end = -np.inf, 0
            outcomes[name].append(Outcome(*end, time.perf_counter() - start))
    return outcomes


def log_likelihoods(outcomes: list[Outcome]) -> np.ndarray:
    return np.array([outcome.log_likelihood for outcome in outcomes])


def comparison(outcomes: dict[str, list[Outcome]]) -> list[object]:
    """Return the cells that `COMPARISON` names."""
    totals = {name: sum(outcome.seconds for outcome in each) for name, each in outcomes.items()}
    if BASELINE not in outcomes:
        return [figure(totals[OURS]), "", "", ""]
    ours, theirs = log_likelihoods(outcomes[OURS]), log_likelihoods(outcomes[BASELINE])
    n_above, n_below = (ours > theirs + SAME).sum(), (ours < theirs - SAME).sum()
    return [figure(totals[OURS]), figure(totals[BASELINE] / totals[OURS]), n_above, n_below]


def add_to(total: dict[str, list[Outcome]], outcomes: dict[str, list[Outcome]]) -> None:
    for name, each in outcomes.items():
        total.setdefault(name, []).extend(each)


def against_mclust(outcomes: dict[str, list[Outcome]], mclust: np.ndarray) -> list[object]:
    """Return the fits that mclust has, those of ours above it, and each package's below it."""
    ours = log_likelihoods(outcomes[OURS])
    below = [(log_likelihoods(outcomes[name]) < mclust - SAME).sum() for name in sorted(outcomes)]
    return [np.isfinite(mclust).sum(), (ours > mclust + SAME).sum(), " → ".join(map(str, below))]


def structures(options: Namespace) -> None:
    title = "normal, 14 structures, 2 to 5 groups"
    print_header(title, *COMPARISON, "mclust's fits", "above them", "below them (baseline → ours)")
    total: dict[str, list[Outcome]] = {}
    peers = []
    for name, (x, _) in public_data().items():
        keywords = [{"family": "normal", "structure": code} for code in CODES]
        outcomes = fit_all(options, ((x, k, each) for k in COUNTS for each in keywords))
        mclust = mclust_log_likelihoods(x, COUNTS, CODES)
        peers.append(np.full(len(outcomes[OURS]), np.nan) if mclust is None else mclust.flatten())
        print_row(name, *comparison(outcomes), *against_mclust(outcomes, peers[-1]))
        add_to(total, outcomes)
    print_row("all", *comparison(total), *against_mclust(total, np.concatenate(peers)))


def families(options: Namespace) -> None:
    title = f"4 structures, as many groups as classes, {options.seeds} seeds"
    print_header(title, *COMPARISON, "models", "on which the seeds agree")
    for family in ("normal", "leptokurtic", "student-t"):
        problems = (
            (x, k, {"family": family, "structure": structure, "seed": seed})
            for x, k in public_data().values()
            for structure in NAMED
            for seed in range(options.seeds)
        )
        outcomes = fit_all(options, problems)
        by_model = log_likelihoods(outcomes[OURS]).reshape(-1, options.seeds)
        n_agreeing = (np.ptp(by_model, axis=1) <= SAME).sum()
        print_row(family, *comparison(outcomes), len(by_model), n_agreeing)


def with_rare_group(n_common: int, n_rare: int, d: int, seed: int) -> np.ndarray:
    """Draw two unit spheres that are 6 apart, and a small one that is 14 or more from both."""
    random = np.random.default_rng(seed)
    means = np.zeros((3, d))
    means[1, 0], means[2] = 6, random.normal(size=d)
    means[2] *= 14 / np.linalg.norm(means[2])
    means[2, 0] = -abs(means[2, 0])
    centres = np.repeat(means, [n_common, n_common, n_rare], 0)
    return random.normal(size=centres.shape) + centres


def rare_groups(options: Namespace) -> None:
    print_header("rows; the rare group's; d", *COMPARISON, "fits", "that find the group")
    for n_common, n_rare, d in [(150, 8, 3), (1000, 12, 8), (15_000, 15, 6), (30_000, 12, 4)]:
        problems = (
            (
                with_rare_group(n_common, n_rare, d, seed),
                3,
                {"family": "normal", "structure": structure, "seed": seed},
            )
            for structure in NAMED
            for seed in range(options.seeds)
        )
        outcomes = fit_all(options, problems)
        n_found = sum(outcome.smallest_group == n_rare for outcome in outcomes[OURS])
        label = f"{2 * n_common + n_rare:,}; {n_rare}; {d}"
        print_row(label, *comparison(outcomes), len(outcomes[OURS]), n_found)


def tables(options: Namespace) -> None:
    title = "14 structures, 1 to 9 groups"
    print_header(title, "search", "seconds", "times mclust's", "models above its", "below", "BIC")
    small = [name for name in ("iris", "crabs", "banknote") if name in public_data()]
    for name, x in ({name: public_data()[name].x for name in small} | larger_data()).items():
        runs = {
            label: partial(package.compare_mixtures, x, structures="all", device=options.device)
            for label, package in options.packages.items()
        }
        runs = runs if len(x) < 1000 else {OURS: runs[OURS]}  # An old one may take minutes.
        times: dict[str, list[float]] = {label: [] for label in [*runs, "mclust"]}
        for _ in range(3):
            times["mclust"].append(mclust_table_seconds(x) or np.nan)
            for label, run in runs.items():
                times[label].append(seconds(run, options.device))
        mclust = mclust_log_likelihoods(x, range(1, 10), CODES)
        for label, run in runs.items():
            table = run()
            ends = np.array(list(table.log_likelihood.values()), dtype=float)
            gains = np.nan_to_num(ends, nan=-np.inf) - (np.nan if mclust is None else mclust.flat)
            multiple = np.median(np.divide(times[label], times["mclust"]))
            cells = [figure(statistics.median(times[label])), figure(multiple)]
            best = f"{table.bic[table.best]:.1f}"
            print_row(name, label, *cells, (gains > SAME).sum(), (gains < -SAME).sum(), best)


def main() -> None:
    sections = {each.__name__: each for each in (structures, families, rare_groups, tables)}
    parser = make_parser(__doc__, sections)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--baseline", help="a folder that holds another version of torch_plr/")
    options = parser.parse_args()
    options.packages = load_packages(options.baseline)
    warnings.simplefilter("ignore")  # Some of these models do not suit their data, and say so.
    for name in options.only:
        sections[name](options)


if __name__ == "__main__":
    main()
