"""Fine-tune a frozen sentence encoder by rotating the inputs of its attention layers.

    pip install transformers
    python examples/rotate_pretrained.py --output rotations.pt

Only block-diagonal rotations are trained. They start at the identity, are saved alone, and are
merged into the weights at the end. The sentences are made up: the encoder, which groups them by
their subject, learns to group them by their time.
"""

import argparse
import itertools
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AutoModel, AutoTokenizer

from torch_plr import auto_rebase, fuse, orthogonal

SUBJECTS = ["The violinist", "A tired nurse", "My old dog", "The chess club", "Our landlord"]
PLACES = ["the harbour", "a small bakery", "the mountain pass", "the city library"]
TIMES = ["{} went to {} last week.", "{} is at {} now.", "{} will go to {} tomorrow."]


class Rotation(nn.Module):
    """Multiplies its input by a block-diagonal orthogonal matrix."""

    def __init__(self, width: int, block: int) -> None:
        super().__init__()
        self.blocks = nn.Parameter(torch.eye(block).repeat(width // block, 1, 1))
        orthogonal(self, "blocks", base="dense")  # The parameter is then all there is to save.

    def forward(self, x: Tensor) -> Tensor:
        blocks = self.blocks
        parts = x.unflatten(-1, blocks.shape[:2])
        return torch.einsum("...bi,bij->...bj", parts, blocks).flatten(-2)

    def absorbed_by(self, weight: Tensor) -> Tensor:
        """The weight of one linear layer that does the rotation first."""
        return weight @ torch.block_diag(*self.blocks).T


def add_rotations(model: nn.Module, block: int) -> None:
    """Freeze the model. Its own weights keep their names, so its checkpoints still load."""
    model.requires_grad_(False)
    for name, layer in list(model.named_modules()):
        if isinstance(layer, nn.Linear) and name.endswith(("query", "value")):
            layer.rotation = Rotation(layer.in_features, block).to(layer.weight)
            layer.rotation_hook = layer.register_forward_pre_hook(lambda m, x: m.rotation(*x))


@torch.no_grad()
def merge_rotations(model: nn.Module) -> None:
    for layer in [module for module in model.modules() if hasattr(module, "rotation")]:
        layer.weight.copy_(layer.rotation.absorbed_by(layer.weight))
        layer.rotation_hook.remove()
        del layer.rotation, layer.rotation_hook


def loss_of(model: nn.Module, tokens: Any, labels: Tensor) -> Tensor:
    """A contrastive loss, which is low if a sentence's neighbours share its label."""
    mask = tokens["attention_mask"].unsqueeze(-1)
    vectors = nn.functional.normalize((model(**tokens).last_hidden_state * mask).sum(1))
    odds = (10 * vectors @ vectors.T).fill_diagonal_(-torch.inf).softmax(-1)
    return -(odds * (labels.unsqueeze(-1) == labels)).sum(-1).log().mean()


def main(arguments: list[str] | None = None) -> tuple[float, float, float]:
    """The loss on held-out sentences: at first, after training, and after reloading and merging."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
    parser.add_argument("--output", type=Path, default=Path("rotations.pt"))
    parser.add_argument("--block", type=int, default=32)
    parser.add_argument("--steps", type=int, default=15)
    options = parser.parse_args(arguments)
    tokenizer = AutoTokenizer.from_pretrained(options.model)

    def sentences(subjects: list[str]) -> tuple[Any, Tensor]:
        cases = list(itertools.product(range(len(TIMES)), subjects, PLACES))
        texts = [TIMES[time].format(subject, place) for time, subject, place in cases]
        labels = torch.tensor([time for time, *_ in cases])
        return tokenizer(texts, padding=True, return_tensors="pt"), labels

    training, held_out = sentences(SUBJECTS[:3]), sentences(SUBJECTS[3:])
    model = AutoModel.from_pretrained(options.model)
    before = loss_of(model, *held_out).item()

    add_rotations(model, options.block)
    rotations = {name: p for name, p in model.named_parameters() if p.requires_grad}
    optimizer = torch.optim.Adam(rotations.values(), lr=3e-3)
    auto_rebase(model, optimizer)
    fuse(model)
    for _ in range(options.steps):
        optimizer.zero_grad()
        loss_of(model, *training).backward()
        optimizer.step()
    after = loss_of(model, *held_out).item()
    torch.save(rotations, options.output)

    deployed = AutoModel.from_pretrained(options.model)
    add_rotations(deployed, options.block)
    deployed.load_state_dict(torch.load(options.output, weights_only=True), strict=False)
    merge_rotations(deployed)
    merged = loss_of(deployed, *held_out).item()
    print(f"Trained {sum(p.numel() for p in rotations.values()):,} numbers.")
    print(f"Held-out loss: {before:.3f} at first, {after:.3f} trained, {merged:.3f} merged.")
    return before, after, merged


if __name__ == "__main__":
    main()
