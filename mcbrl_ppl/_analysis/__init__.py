"""Comparing agents over many runs, on one machine or a cluster."""
