"""The cost of CPC fits in float64, against pymanopt and against the paper's own recipe."""

import statistics
import warnings
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pymanopt
import torch
from scipy import linalg, optimize, special
from sklearn.datasets import load_wine

import torch_plr
from examples import flury_data
from scripts.memory import peak_tensor_bytes
from scripts.timing import figure, make_parser, now, print_header, print_row, race, ratio, seconds

OURS = "torch_plr"
ROUNDS = 5
# A peer runs until it stops itself, and again until it is this close to our log-likelihood.
STOPS = {"to its own stop": -np.inf, "stopped within 0.001": 1e-3}


class ArrivedError(Exception):
    pass


def simulate(d: int, k: int, n: int, beta_share: float = 0.5) -> tuple[np.ndarray, np.ndarray]:
    """Groups with common components and unrelated log-normal eigenvalues."""
    torch.manual_seed(0)
    axes = torch.linalg.qr(torch.randn(d, d, dtype=torch.float64)).Q
    eigenvalues = torch.randn(k, 1, d, dtype=torch.float64).exp()
    means, beta = torch.randn(k, d, dtype=torch.float64), beta_share * 4 * d
    law = torch_plr.LeptokurticNormal(means, axes * eigenvalues @ axes.T, beta)
    return law.sample((n,)).flatten(0, 1).numpy(), np.tile(np.arange(k), n)


def conjugate_gradient(matrices: np.ndarray, weights: np.ndarray, arrive: Callable) -> None:
    """From the pooled eigenvectors, with cost and gradient sharing one product S Q."""
    d = matrices.shape[-1]
    manifold, latest = pymanopt.manifolds.Stiefel(d, d), {}

    def products(q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if latest.get("q") is not q:
            sq = matrices @ q
            latest.update(q=q, value=(sq, np.einsum("mh,jmh->jh", q, sq)))
        return latest["value"]

    @pymanopt.function.numpy(manifold)
    def cost(q: np.ndarray) -> float:
        return arrive(weights @ (np.log(2 * np.pi * products(q)[1]) + 1).sum(1) / 2)

    @pymanopt.function.numpy(manifold)
    def gradient(q: np.ndarray) -> np.ndarray:
        sq, variances = products(q)
        return np.einsum("jmh,jh->mh", sq, weights[:, None] / variances)

    start = np.linalg.eigh(np.tensordot(weights, matrices, 1))[1]
    solver = pymanopt.optimizers.ConjugateGradient(max_iterations=20_000, verbosity=0)
    solver.run(pymanopt.Problem(manifold, cost, euclidean_gradient=gradient), initial_point=start)


def papers_recipe(x: np.ndarray, groups: np.ndarray, arrive: Callable) -> None:
    """The paper's transformations and starts, a fixed P, and BFGS with finite differences."""
    blocks = [x[groups == group] for group in np.unique(groups)]
    k, d = len(blocks), x.shape[1]
    largest, below = min(4 * d, 4 * d * (d + 2) / 5), np.tril_indices(d, -1)
    matrices = np.stack([np.cov(block.T, ddof=0) for block in blocks])
    axes = np.linalg.eigh(np.average(matrices, 0, list(map(len, blocks))))[1][:, ::-1]
    permutation, lower, _ = linalg.lu(axes)
    excess = np.array(list(torch_plr.mardia_test(x, groups).excess_kurtosis.values()))
    start = [
        np.ravel([block.mean(0) for block in blocks]),
        np.log(np.einsum("mh,jmn,nh->jh", axes, matrices, axes)).ravel(),
        special.logit(np.clip(excess / largest, 0.01, 0.99)),
        lower[below],
    ]

    def loss(vector: np.ndarray) -> float:
        means, logs, logits, lower[below] = np.split(vector, np.cumsum([k * d, k * d, k]))
        q, total = np.linalg.qr(permutation @ lower)[0], 0.0
        parts = blocks, means.reshape(k, d), logs.reshape(k, d), largest * special.expit(logits)
        for block, mean, log, beta in zip(*parts, strict=True):
            z = (block - mean) @ (q * np.exp(-log / 2))
            y = np.einsum("ij,ij->i", z, z)
            excess = beta / (8 * d * (d + 2)) * (y * y - 2 * (d + 2) * y + d * (d + 2))
            total += (len(y) * (log.sum() + d * np.log(2 * np.pi)) + y.sum()) / 2
            total -= np.log1p(excess).sum()
        return arrive(total)

    with np.errstate(all="ignore"):
        optimize.minimize(loss, np.concatenate(start), method="BFGS")


def against_peer(
    title: str, ours: Callable, peer_name: str, peer: Callable, device: str, more: dict
) -> None:
    result = ours()
    ends = {OURS: (result.n_evaluations, result.log_likelihood)}

    def run_peer(name: str, gap: float) -> None:
        losses = []

        def arrive(loss: float) -> float:
            losses.append(loss)
            if loss < -result.log_likelihood + gap:
                raise ArrivedError
            return loss

        with suppress(ArrivedError):
            peer(arrive)
        ends[name] = len(losses), -min(losses)

    stops = {f"{peer_name}, {rule}": gap for rule, gap in STOPS.items()}
    peers = {name: partial(run_peer, name, gap) for name, gap in stops.items()}
    times = race({OURS: ours, **more, **peers}, device, ROUNDS)
    print_header(title, "ms", "ratio", "evaluations", "log-likelihood")
    for name, (count, value) in ends.items():
        relative = "" if name == OURS else figure(ratio(times, name, OURS))
        milliseconds = figure(1e3 * statistics.median(times[name]))
        print_row(name, milliseconds, relative, count, f"{value:.6f}")
    for name in more:
        print(f"\n{OURS} takes the time of {figure(ratio(times, OURS, name))} {name}.")


def normal_cpc(options: Namespace) -> None:
    d, k, n = 200, 10, 1000
    x, groups = simulate(d, k, n, beta_share=0)
    matrices = np.stack([np.cov(x[groups == group].T) for group in range(k)])
    s, q = (
        torch.tensor(matrices, device=options.device),
        torch.randn(d, d).double().to(options.device),
    )
    ours = partial(torch_plr.fit_covariances, s, [n] * k, n_starts=1)
    peer = partial(conjugate_gradient, matrices, np.full(k, n - 1.0))
    more = {"products S @ Q": lambda: s @ q}
    against_peer("N-CPC, d = 200, 10 groups", ours, "pymanopt", peer, options.device, more)


def leptokurtic_cpc(options: Namespace) -> None:
    data = simulate(10, 3, 2000)
    ours = partial(torch_plr.fit, *data, n_starts=1, device=options.device)
    peer = partial(papers_recipe, *data)
    against_peer("LN-CPC, d = 10, 3 x 2,000 rows", ours, "paper's recipe", peer, options.device, {})


def microtus(options: Namespace) -> None:
    data = flury_data.microtus(options.data or flury_data.download())
    runs = {
        f"n_starts={n}": partial(torch_plr.compare, *data, n_starts=n, device=options.device)
        for n in (1, None)
    }
    print_header("the four models on microtus", "ms")
    for name, times in race(runs, options.device, ROUNDS).items():
        print_row(name, figure(1e3 * statistics.median(times)))


def skull_like() -> tuple[list[np.ndarray], list[int]]:
    """35 variables in 5 groups of 66, with a size factor and much noise in common."""
    random, d = np.random.default_rng(0), 35
    axes = np.linalg.qr(np.c_[np.ones(d), random.normal(size=(d, d - 1))])[0]
    spreads = np.arange(1, d + 1) ** -0.7 * np.exp(0.2 * random.normal(size=(5, 1, d)))
    blocks = random.normal(size=(5, 66, d)) * spreads @ axes.T
    return [np.cov(block.T) for block in blocks], [66] * 5


def batches(options: Namespace) -> None:
    fit = partial(torch_plr.fit, device=options.device)
    wine, ten = load_wine(return_X_y=True), simulate(10, 10, 100, beta_share=0)
    normal = partial(fit, *wine, family="normal")
    null, alternative = normal(), normal(structure="unrelated")
    test = partial(torch_plr.likelihood_ratio_test, null, alternative, resamples=999)
    many = partial(fit, *ten, family="normal")
    pairs = {
        "a test with 999 resamples of normal CPC on wine; one fit": (test, normal),
        "999 bootstrap resamples of the same; one fit": (null.bootstrap, normal),
        "leptokurtic CPC on wine, n_starts=8; the default": (
            partial(fit, *wine, n_starts=8),
            partial(fit, *wine),
        ),
        "normal CPC, d = 10, 10 groups, default starts; one start": (
            many,
            partial(many, n_starts=1),
        ),
    }
    print_header("work; yardstick", "ms", "ms of the yardstick", "multiple")
    for name, (work, yardstick) in pairs.items():
        times = race({"work": work, "yardstick": yardstick}, options.device, 5)
        medians = (figure(1e3 * statistics.median(each)) for each in times.values())
        print_row(name, *medians, figure(ratio(times, "work", "yardstick")))


def hierarchy(options: Namespace) -> None:
    """To compare with another version, run this with that version first on PYTHONPATH."""
    run = partial(torch_plr.flury_hierarchy, *skull_like(), device=options.device)
    print_header("flury_hierarchy, d = 35, 5 groups of 66", "seconds", "sum of chi-squares")
    for _ in range(2):
        start, table = now(options.device), run()
        print_row("", figure(now(options.device) - start), f"{sum(table.chi_square.values()):.1f}")


def growth(options: Namespace) -> None:
    by_rows = [(n, 50) for n in (10_000, 100_000, 1_000_000)]
    by_columns = [(60_000, d) for d in (10, 30, 100, 200)]
    print_header("LN-CPC, 3 groups: rows", "d", "seconds", "evaluations", "data MB", "extra MB")
    measured = {}
    for n, d in by_rows + by_columns:
        data = simulate(d, 3, n // 3)
        run = partial(torch_plr.fit, *data, n_starts=1, device=options.device)
        result, extra = run(), peak_tensor_bytes(run, options.device) / 1e6
        time = statistics.median(seconds(run, options.device) for _ in range(3))
        measured[n, d] = time, extra
        size = figure(data[0].nbytes / 1e6)
        print_row(f"{n:,}", d, figure(time), result.n_evaluations, size, figure(extra))
    if options.plot:
        from matplotlib import pyplot

        _, grid = pyplot.subplots(1, 2, figsize=(7.5, 3), layout="constrained")
        labels = ["Rows (d = 50)", "d (60,000 rows)"]
        for axis, (ax, sizes) in enumerate(zip(grid, [by_rows, by_columns], strict=True)):
            ax.loglog([s[axis] for s in sizes], [measured[s][0] for s in sizes], "o-", c="#0072B2")
            ax.set(xlabel=labels[axis], ylabel="Seconds for an LN-CPC fit")
        pyplot.savefig(options.plot, dpi=110)


def gaps(options: Namespace) -> None:
    """Each value is missing with a chance of a tenth."""
    print_header(
        "Student t CPC, d = 20, 3 groups: rows",
        "seconds",
        "multiple of the complete fit",
        "data MB",
        "extra MB",
    )
    for n in (10_000, 100_000, 1_000_000):
        x, groups = simulate(20, 3, n // 3, beta_share=0)
        random = np.random.default_rng(0)
        x /= np.sqrt(random.chisquare(5, (len(x), 1)) / 5)
        incomplete = np.where(random.random(x.shape) < 0.1, np.nan, x)
        fit = partial(torch_plr.fit, family="student-t", n_starts=1, device=options.device)
        run = partial(fit, incomplete, groups, missing="marginalize")
        contenders = {"gaps": run, "complete": partial(fit, x, groups)}
        times = race(contenders, options.device, 1 if n > 100_000 else ROUNDS)
        print_row(
            f"{n:,}",
            figure(statistics.median(times["gaps"])),
            figure(ratio(times, "gaps", "complete")),
            figure(x.nbytes / 1e6),
            figure(peak_tensor_bytes(run, options.device) / 1e6),
        )


def wide(options: Namespace) -> None:
    """Five factors and unit noise, fitted with `rank=5`."""
    print_header("LN-CPC, 3 groups of 40 rows: columns", "seconds", "data MB", "extra MB")
    for d in (2_000, 20_000):
        scores, groups = simulate(5, 3, 40)
        random = np.random.default_rng(0)
        x = scores @ random.normal(size=(5, d)) + random.normal(size=(len(scores), d))
        run = partial(torch_plr.fit, x, groups, rank=5, device=options.device)
        with warnings.catch_warnings(action="ignore"):  # Of the noise that is left out.
            time = statistics.median(seconds(run, options.device) for _ in range(ROUNDS))
            extra = peak_tensor_bytes(run, options.device)
        print_row(f"{d:,}", figure(time), figure(x.nbytes / 1e6), figure(extra / 1e6))


def main() -> None:
    sections = {
        f.__name__: f
        for f in (normal_cpc, leptokurtic_cpc, microtus, batches, hierarchy, growth, gaps, wide)
    }
    parser = make_parser(__doc__, sections)
    parser.add_argument("--data", type=Path, help="a folder with microtus.rda; else downloaded")
    parser.add_argument("--plot", type=Path, help="where to save a chart of the growth")
    options = parser.parse_args()
    for name in options.only:
        sections[name](options)


if __name__ == "__main__":
    main()
