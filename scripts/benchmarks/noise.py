"""Mixtures with uniform noise: their maxima beside mclust's, and their cost beside plain ones.

The maxima need R and its package mclust, which is told the true noise as its first guess.
"""

import warnings
from argparse import Namespace
from functools import partial

import numpy as np
from sklearn.datasets import make_blobs

from scripts.benchmarks.mixtures import equal_groups, simulate
from scripts.benchmarks.public_data import public_data, run_r
from scripts.benchmarks.search import CODES, SAME
from scripts.timing import figure, make_parser, print_header, print_row, race, ratio
from torch_plr import compare_mixtures, fit_mixture


def cluttered(x: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
    """Add `share` times as many rows from a box a little wider than theirs, and say which."""
    low, high, n = x.min(0), x.max(0), round(share * len(x))
    clutter = low + (high - low) * np.random.default_rng(0).uniform(-0.2, 1.2, (n, x.shape[1]))
    return np.vstack([x, clutter]), np.arange(len(x) + n) >= len(x)


def maxima(options: Namespace) -> None:
    chevron = run_r(
        "data(chevron, package='mclust'); out <- cbind(chevron[, 2:3], chevron[, 1] == 'noise') * 1"
    )
    if chevron is None:
        return
    tasks = {"chevron": (chevron[:, :2], chevron[:, 2] > 0)}
    tasks |= {
        name: cluttered(public_data()[name].x, share)
        for name, share in [("faithful", 1.0), ("iris", 0.3), ("banknote", 0.1)]
    }
    print_header("14 structures, 1 to 4 groups", "mclust's fits", "above them", "below them")
    names = ", ".join(f"'{code}'" for code in CODES)
    for name, (x, is_noise) in tasks.items():
        peer = run_r(
            "suppressMessages(library(mclust)); guess <- list(noise=x[, 1] > 0); out <- unclass("
            f"mclustBIC(x[, -1], 1:4, c({names}), initialization=guess, verbose=FALSE))",
            np.c_[is_noise, x],
        )
        fit = partial(fit_mixture, x, family="normal", noise=True, device=options.device)
        ours = [[fit(k, structure=code).bic for code in CODES] for k in range(1, 5)]
        gains = (-np.array(ours) - peer) / 2  # Its BIC has the other sign.
        print_row(name, np.isfinite(gains).sum(), (gains > SAME).sum(), (gains < -SAME).sum())


def cost(options: Namespace) -> None:
    iris, normal = public_data()["iris"].x, partial(fit_mixture, family="normal")
    tasks = {
        "iris, leptokurtic CPC": (iris, partial(fit_mixture, n_groups=3)),
        "iris, t CPC": (iris, partial(fit_mixture, n_groups=3, family="student-t")),
        "iris, normal CPC": (iris, partial(normal, n_groups=3)),
        "iris, a default table": (iris, compare_mixtures),
        "5,000 x 20, equal": (
            equal_groups(5000, 20, 0)[0],
            partial(normal, n_groups=7, structure="equal"),
        ),
        "100,000 x 30, equal": (
            equal_groups(100_000, 30, 0)[0],
            partial(normal, n_groups=7, structure="equal"),
        ),
        "30,000 x 8, unrelated": (
            simulate(30_000, 1.0, 8, 4),
            partial(normal, n_groups=4, structure="unrelated"),
        ),
        "2,000 x 50, separate": (
            make_blobs(2000, 50, centers=5, random_state=0)[0],
            partial(normal, n_groups=5, structure="unrelated"),
        ),
    }
    print_header("time with noise over that without", "on the data", "with a tenth more as clutter")
    for name, (x, fit) in tasks.items():
        ratios = []
        for rows in (x, cluttered(x, 0.1)[0]):
            runs = {
                str(noise): partial(fit, rows, noise=noise, device=options.device)
                for noise in (False, True)
            }
            ratios.append(figure(ratio(race(runs, options.device, 3), "True", "False")))
        print_row(name, *ratios)


def main() -> None:
    sections = {each.__name__: each for each in (cost, maxima)}
    options = make_parser(__doc__, sections).parse_args()
    warnings.simplefilter("ignore")  # Some of these models do not suit their data, and say so.
    for name in options.only:
        sections[name](options)


if __name__ == "__main__":
    main()
