"""Monte Carlo studies: from a config, to cells, to results on disk.

Read `run.py` first. `config.py` expands a config into `cells/`, with the names in `catalogue.py`.
`measures.py` says what is added up over the runs. `results.py` holds the table, and leads to the
files that adjust it for size, typeset it and draw it.
"""
