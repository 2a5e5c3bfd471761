"""The eager edge: checks the input, computes in float64, and explains the result."""
