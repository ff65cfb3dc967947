"""What makes a JAX trace of a user's function mean the same as plain calls of it."""
