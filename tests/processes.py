"""Run a function in two gloo processes on loopback."""

import os
import subprocess
import sys
from datetime import timedelta
from importlib import import_module
from pathlib import Path

import torch
import torch.distributed as dist

ROOT = Path(__file__).parents[1]
ENVIRONMENT = os.environ | {
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    "OMP_NUM_THREADS": "1",
    "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "scripts")]),
}


def on_two_ranks(function, folder):
    """What `function(rank)` returns on each rank. A hang ends in a failure."""
    command = [sys.executable, "-m", __name__, function.__module__, function.__name__, str(folder)]
    workers = [subprocess.Popen([*command, str(rank)], env=ENVIRONMENT) for rank in range(2)]
    try:
        assert [worker.wait(240) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    return [torch.load(folder / f"{rank}.pt", weights_only=False) for rank in range(2)]


if __name__ == "__main__":
    module, name, folder, rank = sys.argv[1:]
    dist.init_process_group(
        "gloo", f"file://{folder}/store", timedelta(seconds=90), world_size=2, rank=int(rank)
    )
    torch.save(getattr(import_module(module), name)(int(rank)), f"{folder}/{rank}.pt")
    dist.barrier()
    dist.destroy_process_group()
