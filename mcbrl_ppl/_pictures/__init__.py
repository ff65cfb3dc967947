"""Pictures and the report. Graphviz and Matplotlib load only when one is asked for."""
