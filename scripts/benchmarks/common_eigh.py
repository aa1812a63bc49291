"""`common_eigh` against a loop of fits, pyRiemann's joint diagonalisers, and unrolled autograd."""

import statistics
from argparse import Namespace
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from pyriemann.geometry.ajd import ajd_pham, rjd, uwedge
from torch import Tensor

from scripts.memory import peak_tensor_bytes
from scripts.timing import figure, make_parser, print_header, print_row, race, ratio
from torch_plr import common_eigh, fit_covariances

BATCH, K, D, N_ROWS = 512, 4, 16, 200
# Peers that take one problem at a time run on this many, and their time is scaled up.
N_LOOPED = 16
OURS = "common_eigh"


def simulate(batch: int, device: str) -> Tensor:
    """Return sample covariances, (batch, K, D, D), of normal groups that share their axes."""
    torch.manual_seed(0)
    axes = torch.linalg.qr(torch.randn(batch, 1, D, D, dtype=torch.float64)).Q
    spreads = torch.logspace(0, 1, D) * (1 + torch.rand(batch, K, 1, D))
    x = (torch.randn(batch, K, N_ROWS, D) * spreads).double() @ axes.mT
    return (x.mT @ x / N_ROWS).to(device)


def criterion(matrices: Tensor, axes: Tensor) -> float:
    """Return the mean of log det diag(F) - log det F, for F = Q'SQ with any invertible Q."""
    turned = axes.mT.unsqueeze(1) @ matrices @ axes.unsqueeze(1)
    return (turned.diagonal(0, -2, -1).log().sum(-1) - turned.logdet()).mean().item()


def against_loops(options: Namespace) -> None:
    """Only `fit_covariances` solves our problem.

    `rjd` is orthogonal too, but minimises the squares off the diagonal. `ajd_pham` has our
    criterion without the constraint, and `uwedge` has neither, so both can get lower.
    """
    matrices = simulate(BATCH, options.device)
    some = matrices[:N_LOOPED].cpu()
    solvers: dict[str, Callable[[np.ndarray], object]] = {
        "fit_covariances": lambda s: fit_covariances(s, [N_ROWS] * K, n_starts=1).components,
        "pyRiemann rjd": lambda s: rjd(s)[0],
        "pyRiemann ajd_pham": lambda s: ajd_pham(s)[0].T,
        "pyRiemann uwedge": lambda s: uwedge(s)[0].T,
    }

    def loop(solve: Callable[[np.ndarray], object]) -> Tensor:
        return torch.stack([torch.as_tensor(solve(each)) for each in some.numpy()])

    runs = {name: partial(loop, solve) for name, solve in solvers.items()}
    times = race({OURS: partial(common_eigh, matrices), **runs}, options.device, options.rounds)
    print_header(f"{BATCH} of ({K}, {D}, {D})", "seconds", "over ours", "CPC criterion")
    ours = criterion(some, common_eigh(some).eigenvectors)
    print_row(OURS, figure(statistics.median(times[OURS])), "", f"{ours:.5f}")
    for name, run in runs.items():
        scale = BATCH / N_LOOPED
        seconds, relative = scale * statistics.median(times[name]), scale * ratio(times, name, OURS)
        print_row(name, figure(seconds), figure(relative), f"{criterion(some, run()):.5f}")


def unrolled(matrices: Tensor, n_steps: int) -> Tensor:
    """Return the axes after steps of Fisher scoring from the pooled ones, all under autograd."""
    identity = torch.eye(D, dtype=matrices.dtype, device=matrices.device)
    traces = matrices.diagonal(0, -2, -1).sum(-1)[..., None, None]
    axes = torch.linalg.eigh((matrices / traces).mean(1).detach()).eigenvectors
    for _ in range(n_steps):
        turned = axes.mT.unsqueeze(1) @ matrices @ axes.unsqueeze(1)
        variances = turned.diagonal(0, -2, -1)
        pull, ratios = (turned / variances.unsqueeze(-2)).sum(1), variances.mT @ (1 / variances)
        angles = (pull.mT - pull) / (ratios + ratios.mT - 2 * K).clamp_min(1e-6)
        half = angles.clamp(-0.6, 0.6) / 2
        axes = axes @ torch.linalg.solve(identity - half, identity + half)
    return axes


def gradient(solve: Callable[[Tensor], Tensor], matrices: Tensor, pull: Tensor) -> Tensor:
    """Differentiate a loss on the fitted matrices, which is blind to the order of the axes."""
    matrices = matrices.detach().requires_grad_()
    axes = solve(matrices).unsqueeze(1)
    variances = (matrices @ axes * axes).sum(-2, keepdim=True)
    (found,) = torch.autograd.grad((axes * variances @ axes.mT * pull).sum(), matrices)
    return (found + found.mT) / 2


def against_unrolling(options: Namespace) -> None:
    matrices = simulate(BATCH, options.device)
    solvers = {OURS: lambda s: common_eigh(s).eigenvectors}
    solvers |= {f"{n} steps unrolled": partial(unrolled, n_steps=n) for n in (5, 10, 30)}
    pull = torch.randn_like(matrices)
    runs = {name: partial(gradient, solve, matrices, pull) for name, solve in solvers.items()}
    times, exact = race(runs, options.device, options.rounds), runs[OURS]()
    print_header("forward and backward", "over ours", "peak MB", "gradients within 1e-4 of ours")
    for name, run in runs.items():
        errors = (run() - exact).flatten(1).norm(dim=1) / exact.flatten(1).norm(dim=1)
        peak = peak_tensor_bytes(run, options.device) / 1e6
        share = (errors < 1e-4).double().mean()
        print_row(name, figure(ratio(times, name, OURS)), figure(peak), f"{share:.1%}")


def growth(options: Namespace) -> None:
    runs = {}
    for batch in (BATCH, 10 * BATCH):
        matrices = simulate(batch, options.device).requires_grad_()
        results = common_eigh(matrices)
        grads = [torch.randn_like(each) for each in results]
        runs[f"forward, {batch}"] = partial(common_eigh, matrices)
        runs[f"backward, {batch}"] = partial(
            torch.autograd.grad, results, matrices, grads, retain_graph=True
        )
    times = race(runs, options.device, options.rounds)
    print_header("pass, batch", "seconds", "over the first", "peak MB")
    for name, run in runs.items():
        seconds, relative = statistics.median(times[name]), ratio(times, name, next(iter(runs)))
        peak = peak_tensor_bytes(run, options.device) / 1e6
        print_row(name, figure(seconds), figure(relative), figure(peak))


def main() -> None:
    sections = {each.__name__: each for each in (against_loops, against_unrolling, growth)}
    parser = make_parser(__doc__, sections)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    for name in options.only:
        sections[name](options)


if __name__ == "__main__":
    main()
