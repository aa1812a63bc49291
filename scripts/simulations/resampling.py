"""Measure the level and power of resampled tests, and the coverage of bootstrap intervals."""

import argparse
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np
import torch

from scripts.timing import print_header, print_row
from torch_plr import fit, fit_covariances, likelihood_ratio_test


class Setting(NamedTuple):
    """`tails` is the degrees of freedom of a t, or 0 for normal data."""

    d: int
    sizes: tuple[int, ...]
    tails: float = 0
    share: float = 1.0  # Of the replicates, for a slow setting.

    def __str__(self) -> str:
        law = f"t({self.tails:g})" if self.tails else "normal"
        return f"{law}, d = {self.d}, rows {' + '.join(map(str, self.sizes))}"


TESTS = [
    Setting(3, (200, 200)),
    Setting(10, (20, 20)),
    Setting(13, (59, 71, 48)),
    Setting(35, (66,) * 5, share=0.4),
    Setting(3, (200, 200), 6),
    Setting(13, (200, 200), 6),
    Setting(10, (20, 20), 6),
    Setting(13, (200, 200), 3),
]
INTERVALS = [
    Setting(3, (200, 200)),
    Setting(6, (20, 20)),
    Setting(3, (200, 200), 6),
    Setting(6, (20, 20), 6),
]


def spreads_of(setting: Setting, null: str) -> np.ndarray:
    """Under CPC, each group's spreads are a fixed 0.8 to 1.25 times the common ones."""
    factors = np.random.default_rng(0).uniform(0.8, 1.25, (len(setting.sizes), setting.d))
    return np.geomspace(5, 0.5, setting.d) * factors ** (null == "cpc")


def draw(setting: Setting, null: str, seed: int, degrees: float = 0) -> list[np.ndarray]:
    """The first group's first and middle axes are turned by `degrees`."""
    random, blocks = np.random.default_rng([seed, setting.d]), []
    for size, spreads in zip(setting.sizes, spreads_of(setting, null), strict=True):
        block = random.normal(size=(size, setting.d)) * spreads
        if setting.tails:
            block /= np.sqrt(random.chisquare(setting.tails, (size, 1)) / setting.tails)
        blocks.append(block)
    c, s, pair = np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), [0, setting.d // 2]
    blocks[0][:, pair] = blocks[0][:, pair] @ np.array([[c, s], [-s, c]])
    return blocks


def rows_of(blocks: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    return np.vstack(blocks), np.repeat(np.arange(len(blocks)), list(map(len, blocks)))


def rejections(setting: Setting, null: str, seed: int) -> list[float]:
    def test(degrees: float, uses_rows: bool, resamples: int | None) -> object:
        blocks = draw(setting, null, seed, degrees)
        fitter = partial(fit, *rows_of(blocks), family="normal")
        if not uses_rows:
            fitter = partial(fit_covariances, [np.cov(b.T) for b in blocks], setting.sizes)
        pair = (fitter(structure=structure) for structure in (null, "unrelated"))
        return likelihood_ratio_test(*pair, resamples=resamples, seed=seed)

    plain = test(0, True, None)
    resampled = [test(*case, 39) for case in ((0, True), (0, False), (45, True))]
    p_values = [each.resampled_p_value for each in resampled]
    return [plain.p_value <= 0.05, bool(plain.notes), *(p <= 0.05 for p in p_values)]


def coverage(setting: Setting, family: str, seed: int) -> list[float]:
    result = fit(*rows_of(draw(setting, "cpc", seed)), family=family, n_starts=1)
    eigenvalues = torch.tensor(spreads_of(setting, "cpc")) ** 2
    if setting.tails and family == "normal":
        eigenvalues *= setting.tails / (setting.tails - 2)
    order = torch.tensor(setting.sizes).double().matmul(eigenvalues).argsort(descending=True)
    axes = torch.eye(setting.d).double()[:, order]
    truth = axes * torch.where((result.components * axes).sum(0) < 0, -1, 1), eigenvalues[:, order]
    errors, intervals = result.standard_errors(), result.bootstrap(199, seed=seed).interval()
    is_off_axis = axes == 0  # A true loading of 1 is on the edge of its range.
    misses = [
        ((result.components - truth[0]) / errors.components)[is_off_axis],
        (result.eigenvalues / truth[1]).log() * result.eigenvalues / errors.eigenvalues,
    ]
    inside = [
        (lower <= value) & (value <= upper)
        for (lower, upper), value in zip(intervals[:2], truth, strict=True)
    ]
    found = [misses[0].abs() < 1.96, inside[0][is_off_axis], misses[1].abs() < 1.96, inside[1]]
    return [float(each.double().mean()) for each in found]


def prepare() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", UserWarning)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--only", choices=["tests", "intervals"])
    options = parser.parse_args()
    with ProcessPoolExecutor(options.workers, get_context("spawn"), prepare) as pool:

        def report(run: Callable, setting: Setting, model: str, share: float) -> None:
            seeds = range(int(options.replicates * share))
            rates = np.mean(list(pool.map(partial(run, setting, model), seeds)), 0)
            print_row(setting, model, *(f"{100 * rate:.1f}" for rate in rates))

        if options.only != "intervals":
            print_header(
                "data", "null", "chi-square", "warns", "from rows", "from matrices", "power"
            )
            for setting in TESTS:
                for null in ("equal", "cpc"):
                    report(rejections, setting, null, setting.share if null == "cpc" else 1)
        if options.only != "tests":
            ways = [
                f"{what}: {how}"
                for what in ("loadings", "eigenvalues")
                for how in ("errors", "bootstrap")
            ]
            print_header("data", "family", *ways)
            for setting in INTERVALS:
                report(coverage, setting, "normal", 1)
                if setting.tails:
                    report(coverage, setting, "student-t", 0.4)


if __name__ == "__main__":
    main()
