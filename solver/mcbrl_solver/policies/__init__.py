"""Controllers, their alpha-vectors, and backups."""
