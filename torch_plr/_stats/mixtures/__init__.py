"""The same models with unknown labels."""
