"""Policy graphs as arrays: building, shrinking, fitting and measuring them."""
