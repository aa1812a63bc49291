"""Plain weights that an optimiser's step keeps orthogonal, with no parametrisation.

`step.py` is the mathematics of one step, and `keep.py` puts it around an optimiser.
"""
