"""The cost of an orthogonal weight in float32: time, memory and accuracy."""

import statistics
from collections.abc import Callable, Iterable
from functools import partial

import torch

from scripts.benchmarks.contenders import (
    FRAME,
    MANIFOLDS,
    OURS,
    Weight,
    constrain,
    make_adam,
    random_orthogonal,
)
from scripts.memory import peak_tensor_bytes
from scripts.timing import figure, make_parser, print_header, print_row, race, ratio

Shape = tuple[int, ...]

EXP, CAYLEY, HOUSEHOLDER, QR = "torch matrix_exp", "torch Cayley", "torch Householder", "plain QR"
PASSES: dict[Shape, list[str]] = {
    (16, 16): [EXP, CAYLEY, QR],
    (64, 64): [EXP, CAYLEY, QR, "GeoTorch"],
    (256, 256): [EXP, CAYLEY, QR],
    (1024, 1024): [EXP, CAYLEY, QR, "GeoTorch"],
    (2048, 2048): [CAYLEY],
    (4096, 64): [HOUSEHOLDER, QR],
    (256, 32, 32): [EXP, CAYLEY],
}
STEPS = [(shape, lr) for shape in [(1024, 1024), (3072, 768), (4096, 64)] for lr in (1e-3, 1e-2)]
STEPS_A_CALL = 12  # Long enough to hold the rebases.
COLUMNS = (
    "ms",
    "over frame",
    "over dense",
    "products",
    "peak MB",
    "parameter MB",
    "buffer MB",
    "Adam MB",
    "error",
)


def megabytes(tensors: Iterable[torch.Tensor]) -> str:
    return f"{sum(tensor.nbytes for tensor in tensors) / 1e6:.3g}"


def describe(module: Weight, optimizer: torch.optim.Optimizer) -> list[str]:
    state = [v for each in optimizer.state.values() for v in each.values() if torch.is_tensor(v)]
    w = module.weight.detach().cpu().double()
    error = (w.mT @ w - torch.eye(w.shape[-1])).abs().max()
    return [*map(megabytes, (module.parameters(), module.buffers(), state)), f"{error:.0e}"]


def report(
    label: str,
    shape: Shape,
    entrants: dict[str, tuple[Callable[[], None], Weight, torch.optim.Optimizer]],
    calls: int,
    device: str,
    rounds: int,
) -> None:
    a, b = (
        torch.randn(shape, device=device),
        torch.randn(*shape[:-2], *shape[-1:] * 2, device=device),
    )

    def repeated(function: Callable[[], object]) -> None:
        for _ in range(calls):
            function()

    runs = {name: entrant[0] for name, entrant in entrants.items()} | {"product": lambda: a @ b}
    times = race({name: partial(repeated, run) for name, run in runs.items()}, device, rounds)
    for name, (run, module, optimizer) in entrants.items():
        peak = peak_tensor_bytes(partial(repeated, run), device)
        optimizer.step()
        print_row(
            label if name == FRAME else "",
            name,
            figure(1e3 * statistics.median(times[name]) / calls),
            *("" if name in OURS else figure(ratio(times, name, ours)) for ours in OURS),
            figure(ratio(times, name, "product")),
            f"{peak / 1e6:.3g}",
            *describe(module, optimizer),
        )


def forward_and_backward(module: Weight, grad: torch.Tensor) -> None:
    module.zero_grad()
    module.weight.backward(grad)


def adam_step(module: Weight, optimizer: torch.optim.Optimizer) -> None:
    """The gradient is a fixed skew matrix times W, so W keeps turning and keeps being rebased."""
    optimizer.zero_grad()
    weight = module.weight
    weight.backward(weight.detach().roll(1, 0).sub_(weight.detach().roll(-1, 0)))
    optimizer.step()


def time_passes(device: str, rounds: int) -> None:
    print_header("shape", "forward and backward, after a first Adam step", *COLUMNS)
    for shape, peers in PASSES.items():
        start, grad, entrants = random_orthogonal(shape, device), torch.randn(shape).to(device), {}
        for name in [*OURS, *peers]:
            module = constrain(name, Weight(start), start)
            optimizer = make_adam(name, module, module.parameters(), 1e-3)
            forward_and_backward(module, grad)
            optimizer.step()
            entrants[name] = (partial(forward_and_backward, module, grad), module, optimizer)
        report(" x ".join(map(str, shape)), shape, entrants, 1, device, rounds)


def time_steps(device: str, rounds: int) -> None:
    print_header("shape, learning rate", "whole Adam step", *COLUMNS)
    for shape, lr in STEPS:
        start, entrants = random_orthogonal(shape, device), {}
        # The Cayley retraction solves an n x n system, so it is no contender for a tall matrix.
        for name in [*OURS, *list(MANIFOLDS)[: 2 if shape[0] == shape[1] else 1]]:
            module = constrain(name, Weight(start), start)
            optimizer = make_adam(name, module, module.parameters(), lr)
            entrants[name] = (partial(adam_step, module, optimizer), module, optimizer)
        label = f"{' x '.join(map(str, shape))}, lr {lr:g}"
        report(label, shape, entrants, STEPS_A_CALL, device, rounds)


def main() -> None:
    sections = {"passes": time_passes, "steps": time_steps}
    parser = make_parser(__doc__, sections)
    parser.add_argument("--rounds", type=int, default=7)
    options = parser.parse_args()
    torch.manual_seed(0)
    for name in options.only:
        sections[name](options.device, options.rounds)


if __name__ == "__main__":
    main()
