"""Read and check what users pass in, and reduce it to grouped rows and their moments.

Begin with `read_sample` in `sample.py`, whose steps are in `own_rows.py`, `reports.py`,
`summation.py` and `subspace.py`. What it makes is defined in `rows.py` and `moments.py`. There are
two other ways in: `matrices.py` for covariance matrices, and `batch.py` for one call of a module.

`inputs.py` takes the user's containers apart into `measurements.py` and `labels.py`, and
`pairing.py` matches anything labelled. `singularity.py` and `coverage.py` find data that cannot
identify a model, while `input_checks.py` and `frequencies.py` warn of likely slips.
`processes.py` holds all communication between processes.
"""
