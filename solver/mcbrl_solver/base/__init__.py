"""Arrays, compiling, threads and Ctrl-C. Nothing here knows of worlds or policies."""
