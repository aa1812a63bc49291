"""Measure the level and power of the test of two mixtures, and its speed beside mclust's."""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import pairwise
from multiprocessing import get_context

import numpy as np

from scripts.benchmarks.public_data import public_data, run_r
from scripts.simulations.resampling import prepare
from scripts.timing import figure, print_header, print_row
from torch_plr import fit_mixture, likelihood_ratio_test

# The true groups, how far apart they are, the null's groups, the family and the structure.
SETTINGS = [
    (1, 0, 1, "normal", "unrelated"),
    (1, 0, 1, "normal", "equal"),
    (2, 3, 2, "normal", "cpc"),
    (2, 6, 2, "normal", "unrelated"),
    (1, 0, 1, "student-t", "equal"),
    (2, 6, 2, "leptokurtic", "cpc"),
    (2, 3, 1, "normal", "unrelated"),
    (3, 3, 2, "normal", "equal"),
]
N_ROWS, N_RESAMPLES = 150, 39


def rejects(setting: tuple[int, float, int, str, str], seed: int) -> bool:
    (n_true, distance, k, family, structure), random = setting, np.random.default_rng(seed)
    x = random.normal(size=(N_ROWS, 3))
    if family == "student-t":
        x /= np.sqrt(random.chisquare(5, (N_ROWS, 1)) / 5)
    x[:, 0] += distance * random.integers(n_true, size=N_ROWS)
    x = x @ [[1, 0.6, 0.3], [0, 0.8, 0.3], [0, 0, 0.5]]
    fit = partial(fit_mixture, x, family=family, structure=structure)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # The test takes no more of the larger fit than its model.
        test = likelihood_ratio_test(
            fit(k), fit(k + 1, n_starts=3), resamples=N_RESAMPLES, seed=seed
        )
    return test.resampled_p_value <= 0.05


def speed() -> None:
    print_header(
        "999 resamples", "groups", "seconds", "mclustBootstrapLRT's", "statistic", "mclust's"
    )
    for name, code, most in [
        ("diabetes", "VVV", 3),
        ("faithful", "EEE", 2),
        ("banknote", "EEE", 2),
    ]:
        if name not in public_data():
            continue
        x = public_data()[name].x
        # mclust tests each number of groups against the next, up to the first that it accepts.
        peer = run_r(
            "suppressMessages(library(mclust)); seconds <- system.time(test <- mclustBootstrapLRT("
            f"x, '{code}', maxG={most}, verbose=FALSE))[['elapsed']]; out <- c(seconds, test$obs)",
            x,
        )
        their_seconds, *theirs = peer.flatten()
        most_fitted, start = len(theirs) + 1, time.perf_counter()
        fit = partial(fit_mixture, x, family="normal", structure=code)
        pairs = pairwise(fit(k) for k in range(1, most_fitted + 1))
        ours = [likelihood_ratio_test(*pair, resamples=999).statistic for pair in pairs]
        times = figure(time.perf_counter() - start), figure(their_seconds)
        statistics = (", ".join(f"{value:.1f}" for value in each) for each in (ours, theirs))
        print_row(f"{name}, {code}", f"1 to {most_fitted}", *times, *statistics)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--speed", action="store_true", help="time it, which needs R and mclust")
    options = parser.parse_args()
    if options.speed:
        return speed()
    print_header("true groups", "apart", "null's groups", "family", "structure", "rejects (%)")
    with ProcessPoolExecutor(options.workers, get_context("spawn"), prepare) as pool:
        for setting in SETTINGS:
            runs = pool.map(partial(rejects, setting), range(options.replicates), chunksize=10)
            print_row(*setting, f"{100 * np.mean(list(runs)):.1f}")


if __name__ == "__main__":
    main()
