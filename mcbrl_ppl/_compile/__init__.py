"""From worlds to the solver's tables, and the `Problem` that all later stages take."""
