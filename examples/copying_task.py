"""An orthogonal RNN learns to repeat a sequence of symbols after a long silence.

The task is from Arjovsky, Shah and Bengio, Unitary Evolution Recurrent Neural Networks (2016).
"""

import argparse
import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_plr import auto_rebase, orthogonal

N_SYMBOLS = 8
BLANK, GO = N_SYMBOLS, N_SYMBOLS + 1


def make_batch(size: int, length: int, delay: int, device: str = "cpu") -> tuple[Tensor, Tensor]:
    """Inputs and targets of shape (time, size)."""
    symbols = torch.randint(N_SYMBOLS, (length, size))
    inputs = torch.full((2 * length + delay, size), BLANK)
    targets = inputs.clone()
    inputs[:length], inputs[-length - 1], targets[-length:] = symbols, GO, symbols
    return inputs.to(device), targets.to(device)


class RNN(nn.Module):
    """Its recurrent weight starts orthogonal; `main` adds the constraint that keeps it so."""

    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.embedding = nn.Embedding(N_SYMBOLS + 2, hidden, padding_idx=BLANK)
        self.recurrent = nn.Linear(hidden, hidden, bias=False)
        self.threshold = nn.Parameter(torch.zeros(hidden))
        self.readout = nn.Linear(hidden, N_SYMBOLS + 1)
        nn.init.orthogonal_(self.recurrent.weight)

    def forward(self, inputs: Tensor) -> Tensor:
        weight = self.recurrent.weight  # Each read of a parametrised weight computes it anew.
        drives = self.embedding(inputs)
        state, states = torch.zeros_like(drives[0]), []
        for drive in drives:
            state = torch.addmm(drive, state, weight.mT)
            state = state.sign() * F.relu(state.abs() + self.threshold)  # modReLU
            states.append(state)
        return self.readout(torch.stack(states))


def make_groups(model: RNN, lr: float) -> list[dict]:
    """The recurrence and its threshold act at every time step, so they take smaller steps."""
    slow = [*model.recurrent.parameters(), model.threshold]
    fast = [*model.embedding.parameters(), *model.readout.parameters()]
    return [{"params": slow, "lr": lr}, {"params": fast, "lr": 1e-2}]


def loss_and_recall(model: RNN, inputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    logits = model(inputs)
    recalled = (logits.argmax(-1) == targets)[targets != BLANK]
    return F.cross_entropy(logits.flatten(0, 1), targets.flatten()), recalled.float().mean()


def main(arguments: list[str] | None = None) -> float:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hidden", type=int, default=128)
    parser.add_argument("--length", type=int, default=10, help="symbols to remember")
    parser.add_argument("--delay", type=int, default=100)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args(arguments)
    task = (options.length, options.delay, options.device)

    torch.manual_seed(0)
    model = RNN(options.hidden).to(options.device)
    orthogonal(model.recurrent)
    optimizer = torch.optim.Adam(make_groups(model, lr=3e-4))
    auto_rebase(model, optimizer)

    guessing = options.length * math.log(N_SYMBOLS) / (2 * options.length + options.delay)
    print(f"A model without memory can reach a loss of {guessing:.4f}.")
    for step in range(1, options.steps + 1):
        loss, recall = loss_and_recall(model, *make_batch(64, *task))
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        if step % 50 == 0:
            print(f"step {step:4}  loss {loss.item():.4f}  symbols recalled {recall:.1%}")

    with torch.no_grad():
        recall = loss_and_recall(model, *make_batch(1000, *task))[1]
    print(f"On new sequences it recalls {recall:.1%} of the symbols.")
    return float(recall)


if __name__ == "__main__":
    main()
