"""Find the maximum: the objective, local coordinates, the one loop, and its starts."""
