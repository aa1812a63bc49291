"""The cost of an orthogonal weight in float32: time, memory and accuracy."""

import statistics
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import torch
from contenders import MANIFOLDS, OURS, Weight, constrain, make_adam, random_orthogonal
from memory import peak_tensor_bytes
from timing import figure, make_parser, print_header, print_row, race, ratio

Shape = tuple[int, ...]

EXP, CAYLEY, HOUSEHOLDER = "torch matrix_exp", "torch Cayley", "torch Householder"
PASSES: dict[Shape, list[str]] = {
    (16, 16): [EXP, CAYLEY],
    (64, 64): [EXP, CAYLEY, "GeoTorch"],
    (256, 256): [EXP, CAYLEY],
    (1024, 1024): [EXP, CAYLEY, "GeoTorch"],
    (2048, 2048): [CAYLEY],
    (4096, 64): [HOUSEHOLDER],
    (256, 32, 32): [EXP, CAYLEY],
}
STEPS = [((1024, 1024), 1e-3), ((3072, 768), 1e-3), ((1024, 1024), 1e-2), ((3072, 768), 1e-2)]
STEPS_A_CALL = 12  # Long enough to hold the rebases.
DRIFT = 0.2  # |L - I| / sqrt(k), where auto_rebase acts at 0.25.
COLUMNS = ("ms", "ratio", "products", "peak MB", "parameter MB", "buffer MB", "Adam MB", "error")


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
) -> dict[str, float]:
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
            label if name == OURS else "",
            name,
            figure(1e3 * statistics.median(times[name]) / calls),
            "" if name == OURS else figure(ratio(times, name, OURS)),
            figure(ratio(times, name, "product")),
            f"{peak / 1e6:.3g}",
            *describe(module, optimizer),
        )
    return {f"{label}, {name}": ratio(times, name, OURS) for name in entrants if name != OURS}


def forward_and_backward(module: Weight, grad: torch.Tensor) -> None:
    module.zero_grad()
    module.weight.backward(grad)


def adam_step(module: Weight, optimizer: torch.optim.Optimizer) -> None:
    """The gradient is a fixed skew matrix times W, so W keeps turning and keeps being rebased."""
    optimizer.zero_grad()
    weight = module.weight
    weight.backward(weight.detach().roll(1, 0).sub_(weight.detach().roll(-1, 0)))
    optimizer.step()


def time_passes(device: str, rounds: int) -> dict[str, float]:
    print_header("shape", "forward and backward", *COLUMNS)
    ratios = {}
    for shape, peers in PASSES.items():
        start, grad, entrants = random_orthogonal(shape, device), torch.randn(shape).to(device), {}
        n, k = shape[-2:]
        for name in [OURS, *peers]:
            module = constrain(name, Weight(start), start)
            (parameter,) = module.parameters()
            noise = torch.randn_like(parameter) * DRIFT / (n - (k + 1) / 2) ** 0.5
            parameter.data += noise if name == OURS else noise.tril(-1)
            optimizer = torch.optim.Adam(module.parameters(), lr=0)
            entrants[name] = (partial(forward_and_backward, module, grad), module, optimizer)
        ratios |= report(" x ".join(map(str, shape)), shape, entrants, 1, device, rounds)
    return ratios


def time_steps(device: str, rounds: int) -> dict[str, float]:
    print_header("shape, learning rate", "whole Adam step", *COLUMNS)
    ratios = {}
    for shape, lr in STEPS:
        start, entrants = random_orthogonal(shape, device), {}
        # The Cayley retraction solves an n x n system, so it is no contender for a tall matrix.
        for name in [OURS, *list(MANIFOLDS)[: 2 if shape[0] == shape[1] else 1]]:
            module = constrain(name, Weight(start), start)
            optimizer = make_adam(name, module, module.parameters(), lr)
            entrants[name] = (partial(adam_step, module, optimizer), module, optimizer)
        label = f"{' x '.join(map(str, shape))}, lr {lr:g}"
        ratios |= report(label, shape, entrants, STEPS_A_CALL, device, rounds)
    return ratios


def draw(ratios: dict[str, float], path: Path) -> None:
    from matplotlib import pyplot

    _, ax = pyplot.subplots(figsize=(7.5, 0.26 * len(ratios) + 1), layout="constrained")
    values = list(ratios.values())
    colours = ["#0072B2" if value >= 1 else "#D55E00" for value in values]
    bars = ax.barh(list(ratios), [value - 1 for value in values], left=1, color=colours)
    ax.bar_label(bars, map(figure, values), padding=3, fontsize="small")
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlim=(0.3, 3 * max(values)), xlabel="Peer's time over torch_plr's")
    ax.invert_yaxis()
    pyplot.savefig(path, dpi=110)


def main() -> None:
    sections = {"passes": time_passes, "steps": time_steps}
    parser = make_parser(__doc__, sections)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--plot", type=Path, help="where to save a chart of the ratios")
    options = parser.parse_args()
    torch.manual_seed(0)
    ratios: dict[str, float] = {}
    for name in options.only:
        ratios |= sections[name](options.device, options.rounds)
    if options.plot:
        draw(ratios, options.plot)


if __name__ == "__main__":
    main()
