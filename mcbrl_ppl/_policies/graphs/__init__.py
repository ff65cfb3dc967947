"""Policy graphs as networkx objects: making them, and asking questions of them."""
