"""How uncertain a fit is, and how far a test between two fits can be trusted.

For standard errors, begin with `lazy_errors.py`, which chooses between Flury's formulas
(`uncertainty.py`) and the observed information (`observed_information.py`).

For resampling, begin with `draws.py`, which holds the ways to draw data sets. `refits.py` fits a
batch of those at once, `bootstrap.py` turns the fits into intervals, and `null_statistics.py` turns
them into the null distribution of a likelihood ratio.

`identification.py`, `reliability.py` and `skewness.py` check what all of these assume.
"""
