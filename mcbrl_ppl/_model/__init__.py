"""Worlds as users write them, their labels, and the outcomes of their steps."""
