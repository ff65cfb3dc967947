"""K worlds as arrays: what may be done, what a step does, and what is maximised."""
