"""What a model is: a family, a structure, and values for their parameters."""
