"""Policies: solving for them, their graphs and rulebooks, and the agents that follow them."""
