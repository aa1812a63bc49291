"""Train a small network through `common_eigh`, on few images of handwritten digits.

The network makes features, and the classifier on top of it is a normal density for each digit. The
densities are estimated from the training features at every step, and the gradient passes through
that estimate. Their covariances are equal (LDA), share their axes (CPC), or are unrelated (QDA).

The data are scikit-learn's copy of the UCI optical digits, by Alpaydin and Kaynak (CC BY 4.0).
"""

import argparse
import statistics

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

from torch_plr import common_eigh

STRUCTURES = ("equal", "cpc", "unrelated")
N_CLASSES, N_FEATURES = 10, 6
RIDGE = 0.1  # Keeps every covariance well away from singular.


def split_digits(n_per_class: int) -> tuple[Tensor, Tensor, Tensor]:
    """Draw training images, (classes, n_per_class, 64), and return the rest with their labels."""
    x, labels = map(torch.as_tensor, load_digits(return_X_y=True))
    order = torch.randperm(len(x))
    x, labels = x[order].float() / 16, labels[order]
    chosen = torch.stack([(labels == c).nonzero()[:n_per_class, 0] for c in range(N_CLASSES)])
    is_held_out = torch.ones(len(x), dtype=torch.bool).index_fill(0, chosen.flatten(), False)
    return x[chosen], x[is_held_out], labels[is_held_out]


class GaussianClassifier(nn.Module):
    def __init__(self, structure: str) -> None:
        super().__init__()
        self.structure = structure
        self.network = nn.Sequential(nn.Linear(64, 32), nn.Tanh(), nn.Linear(32, N_FEATURES))
        self.axes: Tensor | None = None  # Those of the last step are a good start for the next.

    def forward(self, x: Tensor, examples: Tensor) -> Tensor:
        """Return the logits of images `x`, (n, 64), given `examples`, (classes, m, 64)."""
        features = self.network(examples)
        means = features.mean(1, keepdim=True)
        centred = features - means
        covariances = centred.mT @ centred / examples.shape[1] + RIDGE * torch.eye(N_FEATURES)
        if self.structure == "equal":
            covariances = covariances.mean(0, keepdim=True)
        elif self.structure == "cpc":
            variances, axes = common_eigh(covariances, start=self.axes)
            covariances = axes * variances.unsqueeze(1) @ axes.mT
            self.axes = axes.detach()
        densities = torch.distributions.MultivariateNormal(
            means.squeeze(1), scale_tril=torch.linalg.cholesky(covariances)
        )
        return densities.log_prob(self.network(x).unsqueeze(1))


def train(structure: str, seed: int, n_per_class: int, n_steps: int) -> tuple[float, float]:
    """Return the accuracy and the cross-entropy on the held-out images."""
    torch.manual_seed(seed)
    examples, held_out, labels = split_digits(n_per_class)
    own_labels = torch.arange(N_CLASSES).repeat_interleave(n_per_class)
    model = GaussianClassifier(structure)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    for _ in range(n_steps):
        noisy = examples + 0.2 * torch.randn_like(
            examples
        )  # So few images are soon learnt by rote.
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(noisy.flatten(0, 1), noisy), own_labels).backward()
        optimizer.step()
    with torch.no_grad():
        logits = model(held_out, examples)
    accuracy = (logits.argmax(1) == labels).float().mean()
    return accuracy.item(), nn.functional.cross_entropy(logits, labels).item()


def main(arguments: list[str] | None = None) -> dict[str, float]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--per-class", type=int, default=20, help="training images of each digit")
    options = parser.parse_args(arguments)
    accuracies = {}
    for structure in STRUCTURES:
        runs = [train(structure, s, options.per_class, options.steps) for s in range(options.seeds)]
        scores, losses = zip(*runs, strict=True)
        accuracies[structure] = statistics.mean(scores)
        print(
            f"{structure:>9}: accuracy {accuracies[structure]:.1%} (from {min(scores):.1%} "
            f"to {max(scores):.1%}), cross-entropy {statistics.mean(losses):.3f}"
        )
    return accuracies


if __name__ == "__main__":
    main()
