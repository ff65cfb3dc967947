"""Draws of a posterior, by tempered sequential Monte Carlo. Start at `tempering.py`."""
