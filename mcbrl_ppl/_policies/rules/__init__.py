"""Rulebooks in the user's labels."""
