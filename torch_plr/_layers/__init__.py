"""The parametrisation and rebasing. Builds on the map; knows nothing of statistics."""
