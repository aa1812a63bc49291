"""What the benchmarks share: interleaved timing, options and Markdown tables."""

import argparse
import statistics
import time
from collections.abc import Callable, Iterable, Mapping

import torch

Times = dict[str, list[float]]


def make_parser(description: str | None, sections: Iterable[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--only", nargs="+", choices=list(sections), default=list(sections))
    return parser


def now(device: str) -> float:
    """The time once the device has finished its work."""
    if torch.device(device).type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()


def seconds(function: Callable[[], object], device: str, repeats: int = 1) -> float:
    start = now(device)
    for _ in range(repeats):
        function()
    return (now(device) - start) / repeats


def race(contenders: Mapping[str, Callable[[], object]], device: str, rounds: int) -> Times:
    """Seconds a call in each round. Contenders take turns, so that noise hits them alike."""
    repeats = {}
    for name, function in contenders.items():
        warm_up = seconds(function, device)
        repeats[name] = 1 if warm_up > 3 else max(1, round(0.15 / seconds(function, device)))
    times: Times = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, function in contenders.items():
            time.sleep(0.2)  # Lets the last contender's threads stop spinning.
            times[name].append(seconds(function, device, repeats[name]))
    return times


def ratio(times: Times, numerator: str, denominator: str) -> float:
    """The median over rounds."""
    pairs = zip(times[numerator], times[denominator], strict=True)
    return statistics.median(a / b for a, b in pairs)


def figure(value: float) -> str:
    """Three significant digits."""
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"


def print_header(*names: str) -> None:
    print()
    print_row(*names)
    print("|" + "---|" * len(names))


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
