"""The PLR map on tensors. Knows nothing of modules, optimisers or statistics."""
