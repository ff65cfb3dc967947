"""What every stage of the pipeline uses. Nothing here knows of worlds or policies."""
