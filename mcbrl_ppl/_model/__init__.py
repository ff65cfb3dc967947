"""Worlds as users write them, and their way into the solver's tables and back."""
