"""The bases: each is one way to hold a layer's state."""
