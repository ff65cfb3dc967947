"""The space of beliefs that both bounds work in, and steps through it."""
