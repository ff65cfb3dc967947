"""Certificates for limits and for cautious objectives. docs/limits.md has the proofs."""
