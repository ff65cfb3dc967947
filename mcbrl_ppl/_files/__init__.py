"""The field's file formats, and our own. docs/files.md describes them and their limits."""
