"""A finished fit: its estimates, their uncertainty, and how it prints and saves."""
