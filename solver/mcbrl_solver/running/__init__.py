"""Driving the search: limits, the clock, and loading kernels."""
