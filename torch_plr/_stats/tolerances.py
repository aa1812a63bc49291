"""When two values count as the same, and when a fit counts as converged."""

# A fit has converged when its largest gradient, in standard errors, is below one of these.
CONVERGED = 1e-5  # The default for a returned fit.
NEAR = 3e-4  # For starts, which this leaves about 1e-6 below their maxima.
RESAMPLE = 2e-3  # For resamples, which this leaves within about 0.001 of their maxima.
ROUGH = 0.05  # For screening starts.

# Two log-likelihoods count as the same when they differ by less than one of these.
SAME_LOSS = 1e-4  # Solutions this close are one. The first is kept, so rounding does not choose.
SAME_MAXIMUM = 1e-3  # Starts that end this close agree, and a smaller gain is no progress.
SAME_ROUGH_LOSS = 0.05  # For runs of EM, which stop well short of their maxima.

# A change of less than this share of a float64 result is put down to rounding.
RELATIVE_ROUNDING = 1e-13
