"""Plots and the report. Matplotlib loads only when one is asked for."""
