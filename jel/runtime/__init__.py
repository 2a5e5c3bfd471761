"""How work runs: the two executors, batches, compiling, tracing and random keys."""
