"""The upper bound: best-first search of a graph of beliefs."""
