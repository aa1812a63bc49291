"""Minimise a negative log-likelihood from given starts.

Begin with `problem.py`, the contract between a problem and the loops that solve it. There are two
problems: `rotations.py` for normal groups given by their covariances, and `elliptical.py` for any
family, on the parameters of `coordinates.py`. There are two L-BFGS loops: `batched.py` brings many
starts near their maxima at once, and `finishing.py` takes the best one to the tolerance.
"""
