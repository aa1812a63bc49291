"""Measure coverage and level when a fifth of the values are missing at random."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import torch
from torch import Tensor

from scripts.simulations.inference import AXES, EIGENVALUES, draw
from scripts.simulations.resampling import prepare
from scripts.timing import print_header, print_row
from torch_plr import fit, likelihood_ratio_test


def with_gaps(x: Tensor) -> Tensor:
    """The first column is whole. The others go missing more often where it is large."""
    chances = torch.where(x[:, :1] > 0, 0.5, 0.1) * torch.tensor([0, 1, 1])
    return x.masked_fill(torch.rand_like(x) < chances, torch.nan)


def replicate(family: str, rows: int, seed: int) -> list[float]:
    torch.manual_seed(seed)
    x, groups = draw(family, EIGENVALUES, rows)
    fitter = partial(fit, with_gaps(x), groups, family=family, missing="marginalize", n_starts=1)
    result, unrelated = fitter(), fitter(structure="unrelated")
    errors, signs = result.standard_errors(), (result.components * AXES).sum(0).sign()
    misses = [
        (result.components * signs - AXES) / errors.components,
        (result.eigenvalues / EIGENVALUES).log() * result.eigenvalues / errors.eigenvalues,
        result.means / errors.means,
    ]
    resamples = 19 if family == "normal" else None
    test = likelihood_ratio_test(result, unrelated, resamples=resamples, seed=seed)
    resampled = test.resampled_p_value <= 0.05 if resamples else np.nan
    covered = (float((miss.abs() < 1.96).double().mean()) for miss in misses)
    return [*covered, test.p_value <= 0.05, resampled]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=500, help="in each of the two groups")
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    print_header("family", "loadings", "log-eigenvalues", "means", "p_value", "resampled")
    with ProcessPoolExecutor(options.workers, get_context("spawn"), prepare) as pool:
        for family in ("normal", "leptokurtic", "student-t"):
            runs = pool.map(partial(replicate, family, options.rows), range(options.replicates))
            print_row(family, *(f"{100 * rate:.1f}" for rate in np.mean(list(runs), 0)))


if __name__ == "__main__":
    main()
