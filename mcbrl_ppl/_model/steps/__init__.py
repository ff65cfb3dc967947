"""From a step function to a list of its outcomes."""
