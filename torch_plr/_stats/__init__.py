"""The statistical models. Imports go one way: data <- models <- fitting <- results <- analyses."""
