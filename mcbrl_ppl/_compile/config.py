"""The sizes that bound the compiler's memory."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CompileConfig:
    """How much is held at once. No probability or reward of a possible move depends on it."""

    batch_entries: int = 1 << 22  # table entries in a batch of worlds
    largest_dense: int = 1 << 20  # cells; a larger table of a rebuilt world is `Sparse`
    most_written: int = 1 << 23  # numbers; beyond this, rewards of impossible moves are not kept
