"""The field's file formats, and our own. See docs/files-and-cli.md."""
