"""Parametrised models: compiled, without gradients, and on the kernel's slow paths."""

import copy
import statistics
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from unittest import mock

import torch
from torch import Tensor, nn

import torch_plr
from scripts.benchmarks.contenders import CAPTURABLE, DENSE, FRAME, PLAIN, constrain_all, make_adam
from scripts.timing import figure, make_parser, print_header, print_row, race, ratio, seconds
from torch_plr._map import kernel
from torch_plr._map.form import Form

CAYLEY = "torch Cayley"
BATCH = 32


def make_model(name: str, depth: int, width: int, device: str) -> nn.Module:
    torch.manual_seed(0)
    layers = [module for _ in range(depth) for module in (nn.Linear(width, width), nn.Tanh())]
    model = nn.Sequential(*layers).to(device)
    if name != PLAIN:
        return constrain_all(name, model)
    for layer in model[::2]:  # Or the gradients would vanish into slow, denormal numbers.
        nn.init.orthogonal_(layer.weight)
    return model


def forward_and_backward(model: nn.Module, optimizer: torch.optim.Optimizer, x: Tensor) -> None:
    optimizer.zero_grad()
    (model(x) - x.flip(-1).tanh()).square().mean().backward()


def train(model: nn.Module, optimizer: torch.optim.Optimizer, x: Tensor, steps: int = 1) -> None:
    for _ in range(steps):
        forward_and_backward(model, optimizer, torch.randn_like(x))
        optimizer.step()


def print_race(label: str, runs: dict[str, Callable[[], object]], device: str, rounds: int) -> None:
    """The first run is the peer."""
    times = race(runs, device, rounds)
    for index, name in enumerate(runs):
        milliseconds = figure(1e3 * statistics.median(times[name]))
        relative = figure(ratio(times, next(iter(runs)), name)) if index else ""
        print_row("" if index else label, name, milliseconds, relative)


def time_compiled(device: str, rounds: int) -> None:
    """Set TORCHINDUCTOR_CACHE_DIR to an empty folder for the times of a first compilation."""
    for depth, width in [(100, 32), (48, 128)]:
        print_header("layers", "first compiled pass", "seconds")
        label, x, runs = (
            f"{depth} of {width} x {width}",
            torch.randn(BATCH, width, device=device),
            {},
        )
        torch.compiler.reset()
        for name, is_compiled in [(CAYLEY, 0), (CAYLEY, 1), (DENSE, 1), (CAPTURABLE, 1)]:
            model = make_model(name, depth, width, device)
            if name != CAYLEY:
                torch_plr.fuse(model)
            optimizer = make_adam(name, model, model.parameters(), 1e-3)
            train(model, optimizer, x, 10)
            model = torch.compile(model, fullgraph=True) if is_compiled else model
            run = runs[name + ", compiled" * is_compiled] = partial(
                forward_and_backward, model, optimizer, x
            )
            if is_compiled:
                print_row(label, name, figure(seconds(run, device)))
        print_header("layers", "forward and backward", "ms", "ratio")
        print_race(label, runs, device, rounds)


def time_inference(device: str, rounds: int) -> None:
    print_header("layers", "one input, no gradients", "ms", "ratio")
    for depth, width in [(1, 512), (100, 32)]:
        x = torch.randn(BATCH, width, device=device)
        for name in (FRAME, DENSE):
            model = make_model(name, depth, width, device)
            train(model, make_adam(name, model, model.parameters(), 1e-3), x, 10)
            torch_plr.fuse(fused := copy.deepcopy(model))
            models = {name: model, "fused": fused, PLAIN: make_model(PLAIN, depth, width, device)}
            with torch.no_grad():
                runs = {label: partial(each, x[:1]) for label, each in models.items()}
                print_race(f"{depth} of {width} x {width}", runs, device, rounds)


@contextmanager
def counting_paths() -> Iterator[Counter]:
    """How many weights failed the kernel's check, by the path that they took then."""
    counts: Counter = Counter()
    mend = kernel.mend

    def counted(
        operand: Tensor, form: Form, factors: kernel.Factors, errors: list[float], allowed: float
    ) -> kernel.Factors:
        failed = (error for error in errors if not error <= allowed)
        counts.update("second pass" if e * form.k <= 0.25 else "Householder" for e in failed)
        return mend(operand, form, factors, errors, allowed)

    with mock.patch.object(kernel, "mend", counted):
        yield counts


def count_slow_paths(device: str, _: int) -> None:
    print_header("layers, 200 Adam steps", "base", "learning rate", "second pass", "Householder")
    for depth, width in [(20, 32), (8, 128), (2, 1024)]:
        x = torch.randn(BATCH, width, device=device)
        for name in (FRAME, DENSE):
            for lr in (1e-3, 1e-2):
                model, total = make_model(name, depth, width, device), Counter()
                optimizer = make_adam(name, model, model.parameters(), lr)
                for _ in range(200):
                    with counting_paths() as counts:
                        forward_and_backward(model, optimizer, torch.randn_like(x))
                    total += counts
                    optimizer.step()
                shares = (
                    f"{total[path] / (200 * depth):.1%}" for path in ("second pass", "Householder")
                )
                print_row(f"{depth} of {width} x {width}", name, f"{lr:g}", *shares)


def main() -> None:
    sections = {
        "compiled": time_compiled,
        "inference": time_inference,
        "paths": count_slow_paths,
    }
    parser = make_parser(__doc__, sections)
    parser.add_argument("--rounds", type=int, default=9)
    options = parser.parse_args()
    for name in options.only:
        sections[name](options.device, options.rounds)


if __name__ == "__main__":
    main()
