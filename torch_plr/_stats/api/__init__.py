"""The functions that users call: fits, comparisons and tests.

Begin with `fit` in `fits.py`. It reads the options and the data, and hands them to
`group_driver.py`, which runs the search of `search/` and returns its maxima. `fit_mixture` in
`mixture_fits.py` does the same through `mixture_driver.py`. Two things wrap both drivers, and do
nothing for unweighted rows on one process: `weight_scale.py` and `cooperation.py`. The other files
fit several models and set them side by side, or test one against another.
"""
