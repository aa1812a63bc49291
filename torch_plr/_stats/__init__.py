"""Common principal components: models in which the groups' covariances share their axes.

Begin with `fit` in `api/fits.py`. It reads the rows (`data/`), chooses starts (`search/`),
maximises a likelihood (`models/`) from each (`optimize/`), and reports the best (`results/`).
`mixtures/` is the search for unknown groups, and `inference/` gives standard errors and resamples.

Throughout, k is the number of groups, d of variables and n of rows. A gap is a missing value. A
member is one of a batch, and a rank is the dimension of a subspace.
"""
