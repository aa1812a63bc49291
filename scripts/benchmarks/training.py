"""Wall time to a result, with each contender at its best learning rate from one grid."""

import math
import statistics
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from examples import copying_task
from scripts.benchmarks.contenders import (
    MANIFOLDS,
    OURS,
    PARAMETRISATIONS,
    POGO,
    Weight,
    constrain,
    make_adam,
    random_orthogonal,
)
from scripts.timing import Times, figure, make_parser, now, print_header, print_row

CONTENDERS = [*PARAMETRISATIONS, *MANIFOLDS, POGO]
# The model, its parameters for a learning rate, and its loss.
Setup = tuple[nn.Module, Callable[[float], Any], Callable[[], Tensor]]


class Task(NamedTuple):
    build: Callable[[str, str], Setup]
    goal: float
    learning_rates: tuple[float, ...]
    most_steps: int


def procrustes(name: str, device: str) -> Setup:
    """|W - T|^2 / k for a random 128 x 128 rotation T."""
    start, target = (random_orthogonal((128, 128), device) for _ in range(2))
    model = constrain(name, Weight(start), start)

    def loss() -> Tensor:
        return (model.weight - target).square().sum() / 128

    return model, lambda _: model.parameters(), loss


def brockett(name: str, device: str) -> Setup:
    """The 16 leading eigenvectors of a 256 x 256 matrix: the relative gap in tr(W'AWN)."""
    n, k = 256, 16
    start, axes = random_orthogonal((n, k), device), random_orthogonal((n, n), device)
    eigenvalues = torch.arange(1, n + 1, device=device) ** -0.5
    matrix, weights = axes * eigenvalues @ axes.T, torch.arange(k, 0, -1, device=device)
    best = (eigenvalues[:k] * weights).sum()
    model = constrain(name, Weight(start), start)

    def loss() -> Tensor:
        w = model.weight
        return 1 - (matrix @ w * w * weights).sum() / best

    return model, lambda _: model.parameters(), loss


def copying(hidden: int, name: str, device: str) -> Setup:
    """The cross-entropy, on new sequences, of an RNN that repeats 10 symbols after 50 steps."""
    model = copying_task.RNN(hidden).to(device)
    start, state = random_orthogonal((hidden, hidden), device), torch.get_rng_state()
    constrain(name, model.recurrent, start)
    torch.set_rng_state(state)  # Every contender sees the same batches.

    def loss() -> Tensor:
        value, _ = copying_task.loss_and_recall(model, *copying_task.make_batch(32, 10, 50, device))
        return value

    return model, lambda lr: copying_task.make_groups(model, lr), loss


RATES = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0)
RNN_RATES = (3e-6, 1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3)
TASKS = {
    "procrustes": Task(procrustes, 1e-3, RATES, 600),
    "brockett": Task(brockett, 1e-3, RATES, 600),
    "copying-128": Task(partial(copying, 128), 1e-2, RNN_RATES, 300),
    "copying-512": Task(partial(copying, 512), 1e-3, RNN_RATES, 300),
}


@torch.no_grad()
def is_orthogonal(model: nn.Module) -> bool:
    """An inexact method could reach the goal by leaving the constraint."""
    (w,) = (module.weight for module in model.modules() if hasattr(module, "is_constrained"))
    return bool((w.mT @ w - torch.eye(w.shape[-1], device=w.device)).abs().max() < 1e-3)


def run(
    task: Task, name: str, lr: float, seed: int, device: str, limit: float
) -> tuple[float, float]:
    """Steps and seconds to the goal, both infinite if it is not reached within `limit` steps."""
    torch.manual_seed(seed)
    model, parameters, loss = task.build(name, device)
    optimizer = make_adam(name, model, parameters(lr), lr)
    start = now(device)
    for step in range(int(min(limit, task.most_steps))):
        optimizer.zero_grad()
        value = loss()
        if value < task.goal and is_orthogonal(model):
            return step, now(device) - start
        if not value.isfinite():
            break
        value.backward()
        optimizer.step()
    return math.inf, math.inf


def best_rate(task: Task, name: str, seeds: range, device: str) -> float | None:
    """The rate with the fewest steps at the median seed. Runs that cannot win are cut short."""
    best, fewest = None, math.inf
    likely = task.learning_rates[3]  # Tried first, so that it cuts the other runs short.
    for lr in sorted(task.learning_rates, key=lambda rate: abs(math.log(rate / likely))):
        steps: list[float] = []
        for seed in seeds:
            if steps.count(math.inf) <= len(seeds) // 2:
                steps.append(run(task, name, lr, seed, device, fewest)[0])
        if statistics.median(steps) < fewest:
            best, fewest = lr, statistics.median(steps)
    return best


def main() -> None:
    parser = make_parser(__doc__, TASKS)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--rounds", type=int, default=3, help="timings of each seed")
    parser.add_argument("--peers", nargs="+", choices=CONTENDERS, default=CONTENDERS)
    options = parser.parse_args()
    seeds = range(options.seeds)
    for title in options.only:
        task, contenders = TASKS[title], list(dict.fromkeys([*OURS, *options.peers]))
        if task.learning_rates is RNN_RATES:  # POGO cannot train the other parameters.
            contenders = [name for name in contenders if name != POGO]
        rates = {name: best_rate(task, name, seeds, options.device) for name in contenders}
        steps: Times = {name: [] for name, lr in rates.items() if lr}
        times: Times = {name: [] for name in steps}
        for seed in [*seeds] * options.rounds:
            for name in steps:
                count, seconds = run(task, name, rates[name], seed, options.device, math.inf)
                steps[name].append(count)
                times[name].append(seconds)
        headings = ("learning rate", "steps", "seconds", "runs that arrive")
        print_header(title, *headings, *(f"over {ours}" for ours in OURS))
        medians = {name: statistics.median(each) for name, each in times.items()}
        for name in contenders:
            if name not in steps:
                print_row(name, "none", f"over {task.most_steps}", "", "", *[""] * len(OURS))
                continue
            arrived = f"{statistics.mean(map(math.isfinite, steps[name])):.0%}"
            cells = statistics.median(steps[name]), figure(medians[name]), arrived
            relative = (figure(medians[name] / medians.get(ours, math.nan)) for ours in OURS)
            print_row(name, f"{rates[name]:g}", *cells, *relative)


if __name__ == "__main__":
    main()
