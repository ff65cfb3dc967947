"""The numbers that set how much work goes into drawing worlds."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Effort:
    """How many particles and moves the posterior's sampler uses."""

    particles: int  # an even number
    first_draws: int  # of the prior, for each particle, that the first stage chooses from
    most_draws: int  # and how many it may try, if few of them allow the data
    stage_moves: int  # at most
    final_moves: int


@dataclass(frozen=True)
class InferenceConfig:
    """A model keeps the config that held when its arguments were bound."""

    # Untraced calls that a traced model is compared with. A branch that one draw in twenty takes is
    # missed with probability 0.95^135 < 0.001.
    plain_calls: int = 135
    largest_chunk: int = 1024  # draws that are traced together
    traced: Effort = Effort(2048, first_draws=4, most_draws=30, stage_moves=8, final_moves=30)
    hurried: Effort = Effort(128, first_draws=4, most_draws=100, stage_moves=2, final_moves=6)
    plain: Effort = Effort(256, first_draws=3, most_draws=10, stage_moves=2, final_moves=5)
