"""A fit as a versioned dict of tensors and plain values, which `weights_only=True` accepts."""

from typing import Any

from torch_plr._stats.data.coverage import Gaps
from torch_plr._stats.data.labels import dump_labels, load_labels
from torch_plr._stats.data.moments import Moments, Subspace
from torch_plr._stats.inference.uncertainty import StandardErrors
from torch_plr._stats.models.choices import choose_family, choose_structure, is_built_in
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.family import Family
from torch_plr._stats.search.fitted import Fitted

FORMAT = "torch_plr.CPCResult"
VERSION = 4
# The saved key of each field of an `Estimate`.
_ESTIMATE = {
    "means": "means",
    "components": "components",
    "log_eigenvalues": "log_eigenvalues",
    "shape_parameters": "shapes",
}
# The fields of a `Fitted` that are saved under "outcome", by their own names.
_OUTCOME = (
    "log_likelihood",
    "trouble",
    "n_evaluations",
    "start_log_likelihoods",
    "n_distinct_starts",
)


def to_state(fitted: Fitted, errors: StandardErrors | None) -> dict[str, Any]:
    """Describe a fit in the current format. Changing a key needs a new `VERSION`."""
    moments, family = fitted.moments, fitted.family
    # An option may be one of numpy's strings or numbers, which `weights_only=True` refuses.
    beta_bound = str(getattr(family, "bound", "paper")) if is_built_in(family) else "paper"
    gaps = moments.gaps._replace(missing=str(moments.gaps.missing))
    estimate = {key: getattr(fitted.estimate, name).clone() for name, key in _ESTIMATE.items()}
    return {
        "format": FORMAT,
        "version": VERSION,
        "family": family.name,
        "is_built_in": is_built_in(family),
        "beta_bound": beta_bound,
        "structure": str(fitted.structure.name),
        "common": fitted.structure.common,
        "shrinkage": float(fitted.shrinkage),
        "groups": dump_labels(moments.groups),
        "columns": None if moments.names is None else dump_labels(moments.names),
        "sizes": moments.sizes,
        "weights": moments.weights,
        "sample_means": moments.means,
        "sample_covariances": moments.covariances,
        "subspace": None if moments.subspace is None else tuple(moments.subspace),
        "excess_kurtosis": fitted.excess_kurtosis,
        "outcome": {name: getattr(fitted, name) for name in _OUTCOME} | {"estimate": estimate},
        "standard_errors": None if errors is None else errors._asdict(),
        "proportion_errors": None if errors is None else errors.proportions,
        "gaps": tuple(gaps),
        "notes": fitted.notes,
        "warnings": fitted.warnings,
    }


def check_version(state: dict[str, Any], latest: int) -> None:
    if state["version"] not in range(1, latest + 1):
        raise ValueError(
            f"Expected a fit saved in format version {latest} or earlier. Got version "
            f"{state['version']}. Upgrade torch_plr to load it."
        )


def _from_version_1(state: dict[str, Any]) -> dict[str, Any]:
    """Migrate a state of version 1 to version 2.

    It did not record whether its starts differed, so only their disagreement is believed.
    """
    ends = state["outcome"]["start_log_likelihoods"]
    outcome = state["outcome"] | {"n_distinct_starts": 1}
    if state["shrinkage"]:  # These held the penalty. Only that of the best start is known.
        penalty = outcome["log_likelihood"] - max(ends)
        outcome["start_log_likelihoods"] = tuple(end + penalty for end in ends)
    return state | {"subspace": None, "excess_kurtosis": None, "outcome": outcome}


def from_state(state: Any, family: Family | None) -> tuple[Fitted, StandardErrors | None]:
    """Rebuild a fit from a state of any version. `family` is used only if it was a user's own."""
    if not isinstance(state, dict) or state.get("format") != FORMAT:
        raise ValueError("This is not a saved fit. Load a file that CPCResult.save wrote.")
    check_version(state, VERSION)
    if state["version"] == 1:
        state = _from_version_1(state)
    if state["version"] < 3:
        state = state | {"proportion_errors": None, "gaps": (), "notes": (), "warnings": ()}
    if state["is_built_in"]:
        family = choose_family(state["family"], state["beta_bound"])
    elif family is None or family.name != state["family"]:
        raise ValueError(
            f"This fit uses the custom family {state['family']!r}, and a file holds no code. Pass "
            "an instance of it: CPCResult.load(path, family=...)."
        )
    moments = Moments(
        load_labels(state["groups"]),
        None if state["columns"] is None else load_labels(state["columns"]),
        tuple(state["sizes"]),
        state["weights"],
        state["sample_means"],
        state["sample_covariances"],
        # Before version 4, a subspace has no third part.
        None if state["subspace"] is None else Subspace(*state["subspace"]),
        Gaps(*state["gaps"]),
    )
    structure = choose_structure(state["structure"], state["common"], moments.d)
    outcome = state["outcome"]
    parts = {name: outcome["estimate"][key] for name, key in _ESTIMATE.items()}
    estimate = Estimate(**parts, log_proportions=parts["means"][:, :0])
    fitted = Fitted(
        moments,
        family,
        structure,
        state["shrinkage"],
        **outcome | {"estimate": estimate},
        excess_kurtosis=state["excess_kurtosis"],
        notes=state["notes"],
        warnings=state["warnings"],
    )
    if state["standard_errors"] is None:
        return fitted, None
    errors = StandardErrors(**state["standard_errors"])
    errors.proportions = state["proportion_errors"]
    return fitted, errors
