"""Ways to split the rows into groups, from which the search starts."""

import math

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torch_plr._stats.models.estimate import eigenvectors

# Finished k-means runs are too much alike, so some are cut short.
_LLOYD_STEPS = (10, 10, 1)


def k_means(x: Tensor, known: Tensor | None, k: int, count: int, seed: int) -> Tensor:
    """Memberships (count, k, rows), in turn on the raw, standardised and sphered rows `x`."""
    generator, views = torch.Generator().manual_seed(seed), _views(x)
    runs = -(-count // len(views))
    limits = x.new_tensor([_LLOYD_STEPS[run % len(_LLOYD_STEPS)] for run in range(runs)])
    found = []
    for view in views:
        centres = _seeds(view, known, k, runs, generator)
        for step in range(max(_LLOYD_STEPS)):
            members = _nearest(centres, view, known)
            sizes = members.sum(-1, keepdim=True)
            moves = (sizes > 0) & (step < limits)[:, None, None]
            centres = torch.where(moves, members @ view.mT / sizes, centres)
        found.append(_nearest(centres, view, known))
    return torch.stack(found, 1).flatten(0, 1)[:count]


def within_variance(x: Tensor, members: Tensor) -> float:
    """The mean variance about the groups' means, for one partition."""
    means = members @ x.mT / members.sum(-1, keepdim=True).clamp_min(1)
    return float((x - means.mT @ members).square().mean())


def splits(x: Tensor, members: Tensor) -> Tensor:
    """For each group, the memberships with that group cut in two across its longest axis.

    Columns count by their spread within groups, not by their units. The new group is last.
    """
    sizes = members.sum(-1, keepdim=True).clamp_min(1e-9)
    centred = x - (members @ x.mT / sizes).unsqueeze(-1)
    scatters = (centred * members.unsqueeze(-2)) @ centred.mT
    spreads = scatters.sum(0).diagonal().sqrt().clamp_min(1e-150).unsqueeze(-1)
    axes = eigenvectors(scatters / spreads / spreads.mT)[..., :1] / spreads
    halves = members * ((axes.mT @ centred).squeeze(-2) > 0)
    kept = members - torch.eye(len(members)).to(x).unsqueeze(-1) * halves
    return torch.cat([kept, halves.unsqueeze(1)], 1)


def reshuffles(x: Tensor, log_joint: Tensor, n_fixed: int, most: int) -> Tensor:
    """Dissolve one group and split another. The first `n_fixed` groups have labelled rows."""
    k, found = len(log_joint), list[Tensor]()
    # The groups that the rows would miss least go first.
    rests = [torch.cat([log_joint[:group], log_joint[group + 1 :]]) for group in range(n_fixed, k)]
    for rest in sorted(rests, key=lambda rest: -float(rest.logsumexp(0).clamp_min(-1e100).sum())):
        if len(found) * (k - 1) < most:
            found.append(splits(x, rest.softmax(0).nan_to_num(0)))
    return torch.cat(found)[:most]


def shakes(log_joint: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Draw each row's group from flattened probabilities, so that rows on the borders move."""
    temperatures = torch.linspace(2, 8, count, device=log_joint.device)[:, None, None]
    uniform = torch.rand(count, *log_joint.shape, generator=generator, device="cpu").to(log_joint)
    drawn = (log_joint / temperatures - (-uniform.log()).log()).argmax(1)
    return one_hot(drawn, len(log_joint)).mT.to(log_joint.dtype)


def _views(x: Tensor) -> list[Tensor]:
    """All but the first have their extremes pulled in, or each outlier would seed a group."""
    ordered, cut = x.sort(-1).values, -(-x.shape[1] // 100)
    tamed = x.clamp(ordered[:, cut, None], ordered[:, -cut - 1, None])
    tamed = tamed - tamed.mean(-1, keepdim=True)
    spreads = tamed.square().mean(-1, keepdim=True).sqrt()
    standardised = tamed / torch.where(spreads > 0, spreads, 1)
    values, vectors = torch.linalg.eigh(standardised @ standardised.mT)
    sphered = (
        vectors.mT
        @ standardised
        * values.clamp_min(1e-9 * values[-1] + 1e-99).rsqrt().unsqueeze(-1)
    )
    return [x, standardised, sphered]


def _distances(centres: Tensor, view: Tensor) -> Tensor:
    lengths = centres.square().sum(-1, keepdim=True) + view.square().sum(0)
    return lengths.sub_(centres @ view, alpha=2).clamp_min_(0)


def _nearest(centres: Tensor, view: Tensor, known: Tensor | None) -> Tensor:
    nearest = (view.mT @ centres.mT - centres.square().sum(-1).unsqueeze(-2) / 2).argmax(-1)
    if known is not None:
        nearest = torch.where(known >= 0, known, nearest)
    return one_hot(nearest, centres.shape[-2]).mT.to(view.dtype)


def _seeds(
    view: Tensor, known: Tensor | None, k: int, runs: int, generator: torch.Generator
) -> Tensor:
    """Greedy k-means++, after the means of the labelled groups."""
    n_labels = 0 if known is None else int(known.max()) + 1
    centres = [view[:, known == group].mean(1).expand(runs, -1) for group in range(n_labels)]
    gaps = _distances(torch.stack(centres, 1), view).amin(1) if centres else None
    every_run = torch.arange(runs, device=view.device)
    for _ in range(k - n_labels):
        odds = view.new_ones(runs, view.shape[1]) if gaps is None else gaps + 1e-300
        trials = 1 if gaps is None else 2 + int(math.log(k))
        picks = torch.multinomial(odds.cpu(), trials, replacement=True, generator=generator)
        candidates = view.mT[picks.to(view.device)]
        options = _distances(candidates, view)
        options = options if gaps is None else options.minimum(gaps.unsqueeze(1))
        best = options.sum(-1).argmin(-1)
        centres.append(candidates[every_run, best])
        gaps = options[every_run, best]
    return torch.stack(centres, 1)
