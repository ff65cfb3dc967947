"""NumPyro sites: their settings, supports and densities, and distributions on a grid."""
