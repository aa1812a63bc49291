"""Measure how often a test of CPC warns of skewness or of heavy tails, and how often it rejects."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np

from scripts.simulations.resampling import Setting, draw, prepare, rows_of, spreads_of
from scripts.timing import print_header, print_row
from torch_plr import fit, likelihood_ratio_test

# The degrees of freedom of a t (0 for the normal), or the shape of gammas along oblique axes.
LAWS = {
    "normal": (0, 0),
    "t(10)": (10, 0),
    "t(6)": (6, 0),
    "t(3)": (3, 0),
    "gamma(4)": (0, 4),
    "gamma(1)": (0, 1),
}


def replicate(law: str, d: int, rows: int, seed: int) -> list[bool]:
    (tails, shape), random = LAWS[law], np.random.default_rng(seed)
    setting = Setting(d, (rows, rows), tails)
    blocks = draw(setting, "cpc", seed)
    if shape:
        turn = np.linalg.qr(np.random.default_rng(0).normal(size=(d, d)))[0]
        blocks = random.gamma(shape, size=(2, rows, d)) @ turn * spreads_of(setting, "cpc")[:, None]
    fitter = partial(fit, *rows_of(blocks), family="normal")
    test = likelihood_ratio_test(fitter(), fitter(structure="unrelated"), resamples=19, seed=seed)
    notes = " ".join(test.notes)
    return ["skewed" in notes, "so heavy" in notes, test.resampled_p_value <= 0.05]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=300)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--only", nargs="+", choices=list(LAWS), default=list(LAWS))
    options = parser.parse_args()
    print_header("data", "d", "rows a group", "warns of skewness", "of tails", "rejects")
    with ProcessPoolExecutor(options.workers, get_context("spawn"), prepare) as pool:
        for law in options.only:
            for d, rows in ((4, 60), (8, 200)):
                runs = pool.map(partial(replicate, law, d, rows), range(options.replicates))
                print_row(law, d, rows, *(f"{100 * rate:.1f}" for rate in np.mean(list(runs), 0)))


if __name__ == "__main__":
    main()
