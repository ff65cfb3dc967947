"""Runs of agents: sampling the worlds, and filtering beliefs."""
