"""Problems, the two L-BFGS loops that solve them, and their solutions."""
