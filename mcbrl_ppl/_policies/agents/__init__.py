"""The online phase: agents, and worlds for them to act in."""
