"""Forecasts: what will happen under a policy, from the start or from today."""
