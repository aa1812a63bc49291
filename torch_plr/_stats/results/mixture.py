"""`MixtureResult`: what `fit_mixture` returns."""

from collections.abc import Hashable
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.data.frequencies import warn_if_not_counts
from torch_plr._stats.data.sample import Sample
from torch_plr._stats.inference.bootstrap import Bootstrap
from torch_plr._stats.inference.uncertainty import StandardErrors
from torch_plr._stats.models.family import Family
from torch_plr._stats.models.mixture_module import CPCMixtureModel
from torch_plr._stats.models.module import model_at
from torch_plr._stats.models.noise import NOISE_LABEL, Noise, log_noise_share
from torch_plr._stats.results import prediction, storage
from torch_plr._stats.results.notes import notes_of
from torch_plr._stats.results.result import CPCResult
from torch_plr._stats.results.summary import Summary
from torch_plr._stats.search.fitted import Fitted
from torch_plr._stats.seeding import generator, seeded
from torch_plr._stats.warning import held_warnings

VERSION = 2


class Clustering(NamedTuple):
    """How a mixture assigns its rows, and how many of its starts collapsed.

    `codes` holds the index of the most probable group, or -1 for noise, for each of this process's
    rows. `entropy` is minus the weighted sum, over all rows, of the logarithm of that group's
    probability, and `n_noise` is the weight of the rows that are noise.
    """

    codes: Tensor
    entropy: float
    n_starts: int
    n_collapsed: int
    n_noise: float = 0.0


class MixtureResult(CPCResult):
    """A fitted mixture of k groups, as `fit_mixture` returns it.

    Its density is the sum of the groups' densities, weighted by `proportions`. It is a `CPCResult`,
    with the attributes and methods of one, and `CPCResult.load` reads it. It differs in what is
    listed here. It has no bootstrap, and its `chi_square` is None.

    Attributes:
        proportions: The mixing proportions, (k,). Labelled groups come first, and the others by
            decreasing proportion.
        noise_proportion: The proportion of uniform noise, which is 0 unless it was fitted. With
            `proportions` it adds up to 1.
        noise_volume: The volume V for which noise has the density 1 / V at any row, or None.
        labels: An array with the most probable group of each fitted row, or -1 for noise. It omits
            rows that ``missing="drop"`` left out. After a distributed fit, it covers this process's
            rows.
        sizes: The number of rows, or their total weight, that each group is the most probable for.
        n_collapsed: The number of starts that were discarded for closing in on a few rows or on
            tied values.
        start_log_likelihoods: The distinct maxima that the most promising starts reached or, if
            every row has a label, where each start ended.

    Example:
        >>> import torch
        >>> from torch_plr import fit_mixture
        >>> x = torch.cat([torch.randn(60, 2), torch.randn(40, 2) + 10])
        >>> result = fit_mixture(x, 2, family="normal", n_starts=1)
        >>> result.sizes, result.predict(torch.tensor([[10.0, 10.0]])).tolist()
        ((60, 40), [1])
    """

    _file_format = "torch_plr.MixtureResult"

    def __init__(
        self, fitted: Fitted, clustering: Clustering, sample: Sample | None = None
    ) -> None:
        super().__init__(fitted, sample)
        self._clustering = clustering
        self.proportions = fitted.estimate.proportions()
        self.n_collapsed = clustering.n_collapsed
        self.labels = prediction.labels_of(fitted, clustering.codes)
        self.noise_proportion, self.noise_volume = 0.0, None
        if fitted.noise:
            self.noise_proportion = float(log_noise_share(self._log_proportions()).exp())
            self.noise_volume = float(self.proportions.new_tensor(fitted.noise.log_volume).exp())

    @property
    def icl(self) -> float:
        """The integrated completed likelihood, BIC less twice the log-probability of `labels`.

        Smaller is better.
        """
        return self.bic + 2 * self._clustering.entropy

    @cached_property
    def model(self) -> CPCMixtureModel:
        """A `CPCMixtureModel` at the estimates. ``model(x)`` is the negative log-likelihood."""
        fitted, logs = self._fitted, self._log_proportions()
        parts = (fitted.estimate, fitted.moments, fitted.family, fitted.structure)
        model: Any = model_at(*parts, CPCMixtureModel, noise_volume=1.0 if fitted.noise else None)
        if fitted.noise:  # The volume itself may overflow.
            model.log_noise_volume.fill_(fitted.noise.log_volume)
            model.noise_logit.detach().copy_(log_noise_share(logs) - logs[0])
        model.proportion_logits.detach().copy_(logs[1:] - logs[0])
        return model

    def _log_proportions(self) -> Tensor:
        return self._fitted.estimate.log_proportions.squeeze(-1)

    def log_density(self, x: Any, groups: Any = None) -> Tensor:
        """Compute the log-density of each row under the mixture, or in a given group.

        Args:
            x: The rows, as a tensor, array or data frame of shape (n, d).
            groups: A label for each row, or the name of a column of `x`, as in `fit`. If given, the
                density is that of the row's group alone, without its proportion.

        Returns:
            The log-densities, (n,).

        Raises:
            ValueError: If `x` or `groups` does not match the fit.
        """
        if groups is not None:
            return super().log_density(x, groups)
        return prediction.log_joint(self._fitted, x).logsumexp(-1)

    def noise_probability(self, x: Any) -> Tensor:
        """Compute each row's posterior probability of being background noise.

        Args:
            x: The rows, as a tensor, array or data frame of shape (n, d).

        Returns:
            The probabilities, (n,), which are 0 if the mixture has no noise. With those of
            `group_probabilities` they add up to 1.

        Raises:
            ValueError: If `x` does not match the fit, or has gaps while the mixture has noise.
        """
        first = prediction.log_joint(self._fitted, x).softmax(-1)[:, 0]
        return first if self._fitted.noise else torch.zeros_like(first)

    def sample(self, n: Any = None, *, seed: int | None = None) -> tuple[Tensor, list[Hashable]]:
        """Draw new rows from the mixture.

        Args:
            n: The number of rows in all, whose groups are drawn by `proportions`; by default as
                many as were fitted. A sequence or a dict by label fixes the number in each group.
            seed: The seed of the draws. None uses torch's global generator.

        Returns:
            The rows as a tensor of shape (rows, d), and a list of their groups. Noise has the
            label -1, and fills the rows' box, scaled to any volume that was given.

        Raises:
            ValueError: If `n` is neither a count nor a count for each group.
        """
        if n is None:
            warn_if_not_counts(self._fitted.notes)
            n = max(1, round(sum(self.sizes) + self._clustering.n_noise))
        if not (isinstance(n, Integral) and int(n) > 0):
            return super().sample(n, seed=seed)
        with seeded(seed):
            weights, names = self._fitted.moments.weights.cpu(), self.groups
            if noise := self._fitted.noise:
                of_noise = weights.new_tensor([self.noise_proportion * self._fitted.total_weight])
                weights, names = torch.cat([weights, of_noise]), (*names, NOISE_LABEL)
            picks = torch.multinomial(weights, int(n), replacement=True, generator=generator())
            counts = picks.bincount(minlength=len(names)).tolist()
            rows, _ = super().sample(counts[: len(self.groups)])
            if noise:  # Any subspace has the same offset in every group.
                drawn = noise.draw(counts[-1]).unsqueeze(1)
                rows = torch.cat([rows, self._fitted.moments.means_on_columns(drawn)[:, 0]])
        # The rows come group by group. Put them in the order of the picks.
        places = picks.argsort(stable=True).argsort().to(rows.device)
        return rows[places], [names[pick] for pick in picks.tolist()]

    def bootstrap(self, resamples: int = 999, *, seed: int | None = 0) -> Bootstrap:
        """Refuse to bootstrap, which is not offered for a mixture. Use `standard_errors`.

        Args:
            resamples: Ignored.
            seed: Ignored.

        Raises:
            ValueError: Always.
        """
        raise ValueError("A mixture has no bootstrap. Use standard_errors().")

    def summary(self) -> Summary:
        """Lay out the facts, estimates and notes that printing the mixture shows.

        Returns:
            A `Summary` that also gives the proportions, the ICL and how the starts ended.
        """
        n_starts, n_collapsed = self._clustering.n_starts, self._clustering.n_collapsed
        notes = notes_of(self._fitted, self._lazy_errors, compares_starts=False)
        if n_collapsed:
            notes.append(
                f"{n_collapsed} of {n_starts} starts collapsed on a few rows or on tied values, "
                "and were discarded."
            )
        if self.starts_agree is False:
            others = ", ".join(f"{value:.3f}" for value in self.start_log_likelihoods[1:4])
            notes.append(f"The starts found other maxima too ({others}). The best is shown.")
        warn_if_not_counts(self._fitted.notes)
        with held_warnings():  # Each criterion would warn of the weights again.
            facts = self._facts() | {"ICL": f"{self.icl:.3f}", "Starts": str(n_starts)}
        if self._fitted.noise:
            facts |= {
                "Rows": f"{sum(self.sizes) + self._clustering.n_noise:.10g}",
                "Noise proportion": f"{self.noise_proportion:.4f}",
                "Noise volume": f"{self.noise_volume:.6g}",
            }
        return Summary(facts, self._fitted, self._lazy_errors.ready(), notes, "Mixture")

    def _to_state(self) -> dict[str, Any]:
        return {
            "format": self._file_format,
            "version": VERSION,
            "fit": storage.to_state(self._fitted, self._lazy_errors.ready()),
            "log_proportions": self._log_proportions().clone(),
            "codes": self._clustering.codes,
            "doubt": self._clustering.entropy,
            "tally": (self._clustering.n_starts, self._clustering.n_collapsed),
            "noise": None if self._fitted.noise is None else tuple(self._fitted.noise),
            "n_noise": self._clustering.n_noise,
        }

    @classmethod
    def _from_state(cls, state: Any, family: Family | None) -> "MixtureResult":
        storage.check_version(state, VERSION)
        fitted, errors = storage.from_state(state["fit"], family)
        if state["version"] == 1:
            state = state | {"noise": None, "n_noise": 0.0}
        n_starts, n_collapsed = state["tally"]
        clustering = Clustering(
            state["codes"], state["doubt"], n_starts, n_collapsed, state["n_noise"]
        )
        noise = None if state["noise"] is None else Noise(*state["noise"])
        if errors is not None and errors.proportions is None:  # A fit of version 2 has only this.
            errors.proportions = errors.shape_parameters["proportion"]
        estimate = fitted.estimate._replace(log_proportions=state["log_proportions"].unsqueeze(-1))
        return _restore(fitted._replace(estimate=estimate, noise=noise), clustering, errors)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self._fitted, self._clustering, self._lazy_errors.ready())


def _restore(
    fitted: Fitted, clustering: Clustering, errors: StandardErrors | None
) -> MixtureResult:
    result = MixtureResult(fitted, clustering)
    result._lazy_errors.known = errors
    return result
