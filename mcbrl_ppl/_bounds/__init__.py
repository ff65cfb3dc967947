"""Regret bounds. docs/regret-bounds.md states and proves each; keep the two in step."""
