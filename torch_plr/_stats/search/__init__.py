"""Multistart, nesting, basin hopping and subsets: the search for the highest maximum."""
