"""The functions that users call: fits, comparisons and tests."""
