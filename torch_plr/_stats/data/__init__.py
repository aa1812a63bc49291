"""Read and check what users pass in, and reduce it to grouped rows and moments."""
