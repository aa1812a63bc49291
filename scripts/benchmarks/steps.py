"""Whole Adam steps of tanh networks with orthogonal weights in float32: time, memory, accuracy."""

import statistics
from functools import partial

import torch
from torch import Tensor, nn

import torch_plr
from scripts.benchmarks.contenders import (
    DENSE,
    FRAME,
    KEPT,
    MANIFOLDS,
    NEUMANN,
    PLAIN,
    POGO,
    Weight,
    constrain,
    make_adam,
    random_orthogonal,
)
from scripts.memory import peak_tensor_bytes
from scripts.timing import figure, make_parser, print_header, print_row, race, ratio

# The depth, and each weight's rows and columns.
NETWORKS = {
    "64": (1, 64, 64),
    "100x32": (100, 32, 32),
    "48x128": (48, 128, 128),
    "12x256": (12, 256, 256),
    "1024": (1, 1024, 1024),
    "3072x768": (1, 3072, 768),
}
BATCH, FIRST_STEPS, RATE = 32, 30, 1e-3
ONE_PARAMETER = ", one parameter"
FOR_ANY = [KEPT, DENSE, FRAME, "geoopt QR", POGO, PLAIN]
# These work on n x n matrices, so they are no contenders for a tall weight.
FOR_SQUARES = ["geoopt Cayley", "torch Cayley", NEUMANN]
FOR_MANY = [KEPT + ONE_PARAMETER, POGO + ONE_PARAMETER]


class Network(nn.Module):
    """Layers with no bias, whose weights may all be one parameter."""

    def __init__(self, label: str, starts: Tensor) -> None:
        super().__init__()
        name = label.removesuffix(ONE_PARAMETER)
        parts = starts if name == label else [starts]
        self.layers = nn.ModuleList(constrain(name, Weight(start), start) for start in parts)
        if name in (FRAME, DENSE) and len(starts) > 1:
            torch_plr.fuse(self)
        self.optimizer = make_adam(name, self, self.parameters(), RATE)

    def weights(self) -> list[Tensor]:
        found = [layer.weight for layer in self.layers]
        return list(found[0].unbind()) if found[0].ndim == 3 else found

    def forward(self, x: Tensor) -> Tensor:
        for weight in self.weights():
            x = nn.functional.linear(x, weight).tanh()
        return x

    def step(self, x: Tensor, y: Tensor, n_passes: int) -> None:
        """Each pass takes other rows of `x` and `y`."""
        self.optimizer.zero_grad()
        for rows in torch.randint(len(x), (n_passes, BATCH), device=x.device):
            (self(x[rows]) - y[rows]).square().mean().backward()
        self.optimizer.step()

    def error(self) -> float:
        w = torch.stack(self.weights()).detach().cpu().double()
        return float((w.mT @ w - torch.eye(w.shape[-1])).abs().max())

    def bytes_held(self) -> int:
        """Between steps, without the gradients: parameters, buffers and the optimiser's state."""
        state = [value for each in self.optimizer.state.values() for value in each.values()]
        tensors = [*self.parameters(), *self.buffers(), *filter(torch.is_tensor, state)]
        return sum(tensor.nbytes for tensor in tensors)


def report(shape: tuple[int, int, int], device: str, rounds: int) -> None:
    depth, n, k = shape
    torch.manual_seed(0)
    starts, x = random_orthogonal(shape, device), torch.randn(1024, k, device=device)
    y = (x @ random_orthogonal((n, k), device).mT).tanh()
    labels = FOR_ANY + FOR_SQUARES * (n == k) + FOR_MANY * (depth > 1)
    networks, errors = {label: Network(label, starts) for label in labels}, {}
    for label, network in networks.items():
        for _ in range(FIRST_STEPS):
            network.step(x, y, 1)
        errors[label] = network.error()

    for n_passes in (1, 8):
        runs = {label: partial(each.step, x, y, n_passes) for label, each in networks.items()}
        times = race(runs, device, rounds)
        title = f"{depth} of {n} x {k}, {n_passes} passes a step"
        print_header(title, "ms", f"over {KEPT}", "over dense", "peak MB", "max abs(W'W - I)")
        for label, network in networks.items():
            network.optimizer.zero_grad()
            peak = network.bytes_held() + peak_tensor_bytes(runs[label], device)
            ratios = (figure(ratio(times, label, ours)) for ours in (KEPT, DENSE))
            milliseconds = figure(1e3 * statistics.median(times[label]))
            print_row(label, milliseconds, *ratios, figure(peak / 1e6), f"{errors[label]:.0e}")
        best = min(ratio(times, label, KEPT) for label in [*MANIFOLDS, POGO] if label in times)
        print(f"\n{KEPT} is {figure(best)} times as fast as the faster of geoopt and POGO.")


def main() -> None:
    parser = make_parser(__doc__, NETWORKS)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    for name in options.only:
        report(NETWORKS[name], options.device, options.rounds)


if __name__ == "__main__":
    main()
