"""Rulebooks: a few modes, each with short lists of rules."""
