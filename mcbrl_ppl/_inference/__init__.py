"""From a NumPyro model to a problem. Only `compile` may be imported before JAX is needed."""
