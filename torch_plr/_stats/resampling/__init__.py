"""New data sets like the observed one, and fits to all of them at once."""
