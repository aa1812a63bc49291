"""The cost in float32, forward and backward, of a parametrised weight and of `orthonormalize`."""

import statistics
from collections.abc import Callable
from functools import partial

import torch

import torch_plr
from scripts.benchmarks.contenders import (
    DENSE,
    FRAME,
    PlainQR,
    Weight,
    constrain,
    make_adam,
    random_orthogonal,
)
from scripts.memory import peak_tensor_bytes
from scripts.timing import figure, make_parser, print_header, print_row, race, ratio

EXP, CAYLEY, HOUSEHOLDER, QR = "torch matrix_exp", "torch Cayley", "torch Householder", "plain QR"
PEERS: dict[tuple[int, ...], list[str]] = {
    (16, 16): [EXP, CAYLEY, QR],
    (64, 64): [EXP, CAYLEY, QR, "GeoTorch"],
    (1024, 1024): [EXP, CAYLEY, QR, "GeoTorch"],
    (4096, 64): [HOUSEHOLDER, QR],
    (256, 32, 32): [EXP, CAYLEY],
}


GAUSSIAN = [(20_000, 3, 3), (4096, 8, 8), (1024, 16, 16), (8, 8), (1024, 1024), (3072, 768)]


def forward_and_backward(module: Weight, grad: torch.Tensor) -> None:
    module.zero_grad()
    module.weight.backward(grad)


def time_passes(device: str, rounds: int) -> None:
    title = "forward and backward, after a first Adam step"
    print_header("shape", title, "ms", "over frame", "over dense", "peak MB")
    for shape, peers in PEERS.items():
        start, grad = random_orthogonal(shape, device), torch.randn(shape).to(device)
        runs, optimizers = {}, []  # A layer is rebased only while its optimiser lives.
        for name in [FRAME, DENSE, *peers]:
            module = constrain(name, Weight(start), start)
            runs[name] = partial(forward_and_backward, module, grad)
            optimizers.append(make_adam(name, module, module.parameters(), 1e-3))
            runs[name]()
            optimizers[-1].step()
        times = race(runs, device, rounds)
        for name, run in runs.items():
            print_row(
                " x ".join(map(str, shape)) if name == FRAME else "",
                name,
                figure(1e3 * statistics.median(times[name])),
                *(figure(ratio(times, name, ours)) for ours in (FRAME, DENSE)),
                f"{peak_tensor_bytes(run, device) / 1e6:.3g}",
            )


def differentiate(function: Callable, a: torch.Tensor, grad: torch.Tensor) -> None:
    function(a.detach().requires_grad_()).backward(grad)


def time_function(device: str, rounds: int) -> None:
    print_header("orthonormalize, Gaussian input", "ms", f"{QR} over it")
    for shape in GAUSSIAN:
        a, grad = torch.randn(2, *shape, device=device)
        functions = {"ours": torch_plr.orthonormalize, QR: PlainQR()}
        runs = {name: partial(differentiate, each, a, grad) for name, each in functions.items()}
        times = race(runs, device, rounds)
        cells = 1e3 * statistics.median(times["ours"]), ratio(times, QR, "ours")
        print_row(" x ".join(map(str, shape)), *map(figure, cells))


def main() -> None:
    sections = {"passes": time_passes, "function": time_function}
    parser = make_parser(__doc__, sections)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    torch.manual_seed(0)
    for name in options.only:
        sections[name](options.device, options.rounds)


if __name__ == "__main__":
    main()
