"""A training script with orthogonal layers, mixed precision, checkpoints and several processes.

    python examples/train.py --precision bfloat16 --checkpoint run.pt
    python examples/train.py --precision bfloat16 --checkpoint run.pt --resume --steps 400
    torchrun --nproc-per-node 2 examples/train.py --device cuda
    python examples/train.py --device cuda --compile --capture

The data are made up: a fixed random teacher labels normal noise.
"""

import argparse
import os
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torch_plr import auto_rebase, fuse, orthogonal

N_FEATURES, N_CLASSES, BATCH = 32, 10, 256


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--device", default="cpu")
    parser.add_argument(
        "--precision", choices=["float32", "bfloat16", "float16"], default="float32"
    )
    parser.add_argument(
        "--base", choices=["frame", "dense", "permutation"], help="frame by default"
    )
    parser.add_argument("--width", type=int, default=128)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--checkpoint", type=Path, help="where to save, and to resume from")
    parser.add_argument("--save-every", type=int, default=50)
    parser.add_argument("--resume", action="store_true")
    parser.add_argument("--compile", action="store_true", help="fuse, and use torch.compile")
    parser.add_argument(
        "--capture",
        action="store_true",
        help="use capturable layers and, on CUDA, replay each step as one graph",
    )
    options = parser.parse_args(arguments)
    if options.capture and (options.base not in (None, "dense") or options.precision == "float16"):
        parser.error("--capture needs --base dense, and not float16, whose scaler reads the host")
    if options.capture and options.device.startswith("cuda") and "RANK" in os.environ:
        parser.error("this script captures a CUDA graph on one process only")
    options.base = options.base or ("dense" if options.capture else "frame")
    if options.resume and not (options.checkpoint and options.checkpoint.is_file()):
        parser.error("--resume needs --checkpoint with a file that an earlier run saved")
    return options


def make_model(width: int, base: str, capturable: bool = False) -> nn.Module:
    return nn.Sequential(
        orthogonal(nn.Linear(N_FEATURES, width), base=base, capturable=capturable),
        nn.Tanh(),
        orthogonal(nn.Linear(width, width), base=base, capturable=capturable),
        nn.Tanh(),
        nn.Linear(width, N_CLASSES),
    )


def make_batch(step: int) -> tuple[Tensor, Tensor]:
    """It depends on the step alone, so a resumed run sees the same data."""
    teacher = torch.randn(N_FEATURES, N_CLASSES, generator=torch.Generator().manual_seed(0))
    x = torch.randn(BATCH, N_FEATURES, generator=torch.Generator().manual_seed(step))
    return x, (x @ teacher).argmax(-1)


def send(tensor: Tensor, device: torch.device) -> Tensor:
    """A copy from pageable memory would wait for the GPU."""
    if device.type != "cuda":
        return tensor.to(device)
    return tensor.contiguous().pin_memory().to(device, non_blocking=True)


def save(state: dict, path: Path) -> None:
    partial = path.with_name(path.name + ".partial")
    torch.save(state, partial)
    partial.replace(path)  # An interruption leaves the previous checkpoint whole.


def captured(step: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """`step`, which after three calls on a side stream is replayed as a CUDA graph."""
    stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    n_calls, inputs, loss = 0, [], torch.empty(0)

    def run(*batch: Tensor) -> Tensor:
        nonlocal n_calls, inputs, loss
        n_calls += 1
        if n_calls <= 3:  # These make the optimiser's state, and compile.
            stream.wait_stream(torch.cuda.current_stream())
            with torch.cuda.stream(stream):
                loss = step(*batch)
            torch.cuda.current_stream().wait_stream(stream)
            return loss
        if n_calls == 4:
            inputs = [part.clone() for part in batch]
            with torch.cuda.graph(graph):
                loss = step(*inputs)
        for fixed, part in zip(inputs, batch, strict=True):
            fixed.copy_(part)
        graph.replay()
        return loss

    return run


def train(options: argparse.Namespace, device: torch.device, rank: int, n_ranks: int) -> nn.Module:
    torch.manual_seed(0)
    model = make_model(options.width, options.base, options.capture).to(device)
    wrapped = nn.parallel.DistributedDataParallel(model) if dist.is_initialized() else model
    is_graphed = options.capture and device.type == "cuda"
    optimizer = torch.optim.AdamW(wrapped.parameters(), lr=1e-2, capturable=is_graphed)
    auto_rebase(wrapped, optimizer)
    if options.compile:
        fuse(model)
        wrapped = torch.compile(wrapped)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, gamma=0.99)
    scaler = torch.amp.GradScaler(device.type, 1024, enabled=options.precision == "float16")
    parts = {"model": model, "optimizer": optimizer, "scheduler": scheduler, "scaler": scaler}

    done = 0
    if options.resume:
        state = torch.load(options.checkpoint, map_location="cpu", weights_only=True)
        done = state["step"]
        for name, part in parts.items():
            part.load_state_dict(state[name])

    for group in optimizer.param_groups if is_graphed else []:
        group["lr"] = torch.as_tensor(group["lr"], device=device)  # So replays see the schedule.
    dtype = getattr(torch, options.precision)
    mixed = {"dtype": dtype, "cache_enabled": not is_graphed}

    def take_step(x: Tensor, labels: Tensor) -> Tensor:
        optimizer.zero_grad()
        with torch.autocast(device.type, **mixed) if dtype != torch.float32 else nullcontext():
            loss = nn.functional.cross_entropy(wrapped(x), labels)
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()
        return loss.detach()

    run_step = captured(take_step) if is_graphed else take_step
    for step in range(done + 1, options.steps + 1):
        loss = run_step(*(send(part[rank::n_ranks], device) for part in make_batch(step)))
        scheduler.step()
        if rank == 0 and (step % options.save_every == 0 or step == options.steps):
            print(f"step {step:4}  loss {loss.item():.4f}")
            if options.checkpoint:
                state = {name: part.state_dict() for name, part in parts.items()}
                save(state | {"step": step}, options.checkpoint)
    return model


def main(arguments: list[str] | None = None) -> nn.Module:
    options = parse(arguments)
    device = torch.device(options.device)
    if "RANK" not in os.environ:
        return train(options, device, 0, 1)
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        return train(options, device, dist.get_rank(), dist.get_world_size())
    finally:
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
