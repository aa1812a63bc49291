"""Measure by simulation the coverage of 95% intervals and the size of the tests at 5%."""

import argparse
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import torch
from torch import Tensor

from scripts.timing import print_header, print_row
from torch_plr import CPCResult, LeptokurticNormal, fit, likelihood_ratio_test, mardia_test

AXES = torch.tensor([[6.0, -2, -3], [3, 6, 2], [2, -3, 6]], dtype=torch.float64) / 7
EIGENVALUES = torch.tensor([[9.0, 3, 1], [6, 1.5, 0.4]], dtype=torch.float64)
PROPORTIONAL = EIGENVALUES[0] * torch.tensor([[1.0], [2.0]])
EQUAL = EIGENVALUES[0].expand(2, -1)
SHAPES = {"normal": 0.0, "leptokurtic": 5.0, "student-t": 5.0}
MODELS = [
    ("normal", "cpc"),
    ("normal", "proportional"),
    ("normal", "partial"),
    ("leptokurtic", "cpc"),
    ("leptokurtic", "unrelated"),
    ("student-t", "cpc"),
]
# The truth's eigenvalues, then the null, which is the truth, and the alternative.
TESTS = [
    (EQUAL, ("normal", "equal"), ("normal", "proportional")),
    (PROPORTIONAL, ("normal", "proportional"), ("normal", "cpc")),
    (EIGENVALUES, ("normal", "cpc"), ("normal", "partial")),
    (EIGENVALUES, ("normal", "cpc"), ("normal", "unrelated")),
    (EIGENVALUES, ("leptokurtic", "cpc"), ("leptokurtic", "unrelated")),
    (EIGENVALUES, ("student-t", "cpc"), ("student-t", "unrelated")),
    (EIGENVALUES, ("normal", "cpc"), ("leptokurtic", "cpc")),
    (EIGENVALUES, ("normal", "cpc"), ("leptokurtic", "unrelated")),
    (EIGENVALUES, ("normal", "cpc"), ("student-t", "cpc")),
]


def draw(family: str, eigenvalues: Tensor, rows: int) -> tuple[Tensor, Tensor]:
    beta = SHAPES[family] if family == "leptokurtic" else 0.0
    law = LeptokurticNormal(AXES.new_zeros(3), AXES * eigenvalues[:, None] @ AXES.T, beta)
    x = law.sample((rows,))
    if family == "student-t":
        x /= (torch.distributions.Chi2(SHAPES[family]).sample((rows, 2, 1)) / SHAPES[family]).sqrt()
    return x.flatten(0, 1), torch.arange(2).repeat(rows)


def fit_model(data: tuple[Tensor, Tensor], family: str, structure: str) -> CPCResult:
    common = 1 if structure == "partial" else None
    return fit(*data, family=family, structure=structure, common=common, n_starts=1)


def replicate(seed: int, rows: int) -> dict[tuple[str, str], float]:
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    warnings.simplefilter("ignore", UserWarning)
    shares = {}
    for family, structure in MODELS:
        eigenvalues = PROPORTIONAL if structure == "proportional" else EIGENVALUES
        result = fit_model(draw(family, eigenvalues, rows), family, structure)
        errors = result.standard_errors()
        signs = (result.components * AXES).sum(-2, keepdim=True).sign()
        relative_errors = errors.eigenvalues / result.eigenvalues
        misses = {
            "loadings": (result.components * signs - AXES) / errors.components,
            "eigenvalues": (result.eigenvalues - eigenvalues) / errors.eigenvalues,
            "log-eigenvalues": (result.eigenvalues / eigenvalues).log() / relative_errors,
            "means": result.means / errors.means,
        }
        for name, value in result.shape_parameters.items():
            misses["shape"] = (value - SHAPES[family]) / errors.shape_parameters[name]
        for name, miss in misses.items():  # An estimate on its boundary counts as not covering.
            shares[f"{family}, {structure}", name] = float((miss.abs() < 1.96).double().mean())
    for eigenvalues, null, alternative in TESTS:
        data = draw(null[0], eigenvalues, rows)
        test = likelihood_ratio_test(fit_model(data, *null), fit_model(data, *alternative))
        label = f"{' '.join(null)} against {' '.join(alternative)}"
        shares[label, "p_value"] = float(test.p_value < 0.05)
        if null[0] != alternative[0]:
            shares[label, "chi_bar_p_value"] = float(test.chi_bar_p_value < 0.05)
    p_values = mardia_test(*draw("normal", EIGENVALUES, rows)).p_value
    shares["Mardia's test", "p_value"] = np.mean([p < 0.05 for p in p_values.values()])
    return shares


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=200, help="in each of the two groups")
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.workers, mp_context=get_context("spawn")) as pool:
        runs = list(pool.map(partial(replicate, rows=options.rows), range(options.replicates)))
    rates: dict[str, dict[str, str]] = defaultdict(dict)
    for label, column in runs[0]:
        rates[label][column] = f"{np.mean([run[label, column] for run in runs]):.1%}"
    for title, *columns in (
        ["coverage", "loadings", "eigenvalues", "log-eigenvalues", "means", "shape"],
        ["rejections of a true null", "p_value", "chi_bar_p_value"],
    ):
        print_header(title, *columns)
        for label, row in rates.items():
            if columns[0] in row:
                print_row(label, *(row.get(column, "") for column in columns))


if __name__ == "__main__":
    main()
