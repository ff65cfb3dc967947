"""The lower bound: point-based policy iteration on a closed controller."""
