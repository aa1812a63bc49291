"""Keep each layer's A close to its weight, where training is fast and the kernel accurate.

As training carries A away from W (the drift), steps move the weight less and less, and one frame
reaches only some matrices. A rebase moves the base to W, which changes the parameter and not the
weight. Begin with `rebase.py`, which does that, then `automatic.py`, which does it after any step
that `drift.py` finds has gone too far. `optimizer_state.py` lets the optimiser follow, and
`averaging.py` averages across rebases. `upkeep.py` and `step_count.py` warn if nothing rebases.
"""
