"""What a user does with a finished fit: read it, apply it to rows, print it and save it.

Begin with `result.py`. A `CPCResult` wraps the plain record `Fitted`, and hands the work to
`prediction.py` and `imputation.py` (rows), `summary.py`, `notes.py` and `table.py` (printing) and
`storage.py` and `files.py` (saving). `mixture.py` adds what a mixture has, and `assembly.py` builds
one.
"""
