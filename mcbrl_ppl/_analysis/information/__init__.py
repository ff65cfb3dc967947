"""The value of information, and sensitivity to the prior. docs/information.md has the proof."""
