"""Rules over estimates: one decision list that reads the state and the posterior."""
