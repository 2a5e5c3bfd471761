"""Monte Carlo studies: from a config, to cells, to results on disk."""
