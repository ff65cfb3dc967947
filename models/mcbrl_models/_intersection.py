"""Intersection Navigation: cross a junction that another driver, of unknown habits, is nearing.

Both cars move on grids of 2 m cells, in steps of 1 s, so a speed of 1 is 2 m/s. A state is
(our cell, our speed, their cell, their speed). The priors, the discount and the kinds of noise are
the paper's; the geometry, the rewards and the details of the driver are our own.
"""

from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import mcbrl_ppl as mc

ACTIONS = ("accelerate", "hold", "decelerate")
OUR_GRID, THEIR_GRID = (7, 3), (18, 6)  # cells, speeds
OUR_CROSSING, GOAL = (2, 5), 6  # first and last cell
STOP_LINE, THEIR_CROSSING = 11, (12, 16)
_CELL = 2.0  # metres
_CREEP = 1.0  # m/s, at which a driver rolls over the line
_ACTION_FAILS, _MISREAD = 0.1, 0.2
_DAWDLES = (np.arange(16) + 0.5) / 16  # stands for a uniform number

_STATES = list(product(*map(range, OUR_GRID + THEIR_GRID)))
_OUR_CELL, _OUR_SPEED, _THEIR_CELL, _THEIR_SPEED = np.array(_STATES).T


def intersection() -> mc.POMDP:
    """Intersection Navigation: cross a junction that a driver of unknown habits is nearing.

    Returns:
        A `POMDP` in which the four parameters of Krauss's model of that driver are each uniform.

    Example:
        >>> import mcbrl_models
        >>> import numpyro
        >>> len(numpyro.handlers.seed(mcbrl_models.intersection, 0)().states)
        2268
    """
    return intersection_world(
        imperfection=numpyro.sample("imperfection", dist.Uniform(0, 1)),
        reaction_time=numpyro.sample("reaction_time", dist.Uniform(0.5, 2)),
        acceleration=numpyro.sample("acceleration", dist.Uniform(0.5, 3)),
        deceleration=numpyro.sample("deceleration", dist.Uniform(-3, -0.5)),
    )


def intersection_world(
    imperfection: Any, reaction_time: Any, acceleration: Any, deceleration: Any
) -> mc.POMDP:
    """Intersection Navigation, with one known driver.

    Args:
        imperfection: from 0 to 1, how much the driver dawdles at random.
        reaction_time: in s.
        acceleration, deceleration: the most, in m/s². The second is negative.

    Returns:
        A `POMDP`.

    Example:
        >>> import mcbrl_models
        >>> len(mcbrl_models.intersection_world(0.5, 1.0, 2.0, -2.0).states)
        2268
    """
    with jax.enable_x64(True):
        theirs = _their_speeds(imperfection, reaction_time, acceleration, -deceleration)
        # [state, action, whether ours works, their next speed]
        chance = (
            np.array([1 - _ACTION_FAILS, _ACTION_FAILS])[:, None]
            * theirs[_THEIR_CELL, _THEIR_SPEED, None, None]
        )
        chance = chance.reshape(len(_STATES), 1, -1)
    crashed = _within(_OUR_CELL, OUR_CROSSING) & _within(_THEIR_CELL, THEIR_CROSSING)
    crossed = _OUR_CELL == GOAL
    start = (_OUR_CELL == 0) & (_OUR_SPEED == 0) & (_THEIR_CELL <= 2) & (_THEIR_SPEED >= 4)
    return mc.POMDP(
        transition=mc.Sparse(_next_states(), chance),
        observation=_readings(),
        reward=np.select([crashed, crossed], [-500, 100], -5)[None, None],
        discount=0.99,
        start=start / start.sum(),
        terminal=crashed | crossed,
        states=_STATES,
        visible=[state[:2] for state in _STATES],
        actions=ACTIONS,
        observations=list(product(*map(range, THEIR_GRID))),
        # Waiting for ever costs 5 / (1 - 0.99), just as much as a crash.
        value_range=(-500, 100),
    )


def _within(cell: Any, limits: tuple[int, int]) -> Any:
    return (limits[0] <= cell) & (cell <= limits[1])


@jax.jit
def _their_speeds(imperfection: Any, reaction_time: Any, acceleration: Any, braking: Any) -> Any:
    """[cell, speed, next speed], by Krauss's model with the stop line as the car in front."""
    cell, cells_a_step = np.indices(THEIR_GRID)
    gap, speed = _CELL * np.maximum(STOP_LINE - cell, 0), _CELL * cells_a_step
    limit = _CELL * (THEIR_GRID[1] - 1)
    safe = jnp.sqrt((braking * reaction_time) ** 2 + 2 * braking * gap) - braking * reaction_time
    safe = jnp.where(cell > STOP_LINE, limit, jnp.maximum(safe, _CREEP))
    wanted = jnp.minimum(jnp.minimum(safe, speed + acceleration), limit)
    actual = wanted[..., None] - imperfection * acceleration * _DAWDLES
    actual = jnp.maximum(actual, jnp.maximum(speed - braking, 0)[..., None]) / _CELL
    # Round to the grid at random, keeping the mean.
    return jnp.maximum(1 - jnp.abs(actual[..., None] - np.arange(THEIR_GRID[1])), 0).mean(axis=-2)


def _next_states() -> Any:
    """[state, action, (whether ours works, their next speed)]"""
    push = np.array([[1, 0], [0, 0], [-1, 0]])[..., None]
    our_speed = np.clip(_OUR_SPEED[:, None, None, None] + push, 0, OUR_GRID[1] - 1)
    their_speed = np.arange(THEIR_GRID[1])
    our_cell = _OUR_CELL[:, None, None, None] + our_speed
    their_cell = _THEIR_CELL[:, None, None, None] + their_speed
    parts = our_cell, our_speed, their_cell, their_speed
    index = np.ravel_multi_index(parts, OUR_GRID + THEIR_GRID, mode="clip")
    return index.reshape(len(_STATES), len(ACTIONS), -1)


def _readings() -> mc.Sparse:
    """Their cell and their speed are each read one too high or too low at times."""
    cell_error, speed_error = np.indices((3, 3)).reshape(2, -1) - 1
    read = _THEIR_CELL[:, None, None] + cell_error, _THEIR_SPEED[:, None, None] + speed_error
    chance = np.array([_MISREAD / 2, 1 - _MISREAD, _MISREAD / 2])
    return mc.Sparse(
        np.ravel_multi_index(read, THEIR_GRID, mode="clip"), np.outer(chance, chance).ravel()
    )


class GapAcceptance(mc.Agent):
    """A rule for `intersection`: go once the other car reads as leaving the junction, or as far
    from it.

    Args:
        gap: how far, in seconds.

    Example:
        >>> import mcbrl_models
        >>> agent = mcbrl_models.GapAcceptance(gap=8)
        >>> agent.reset()
    """

    def __init__(self, gap: float) -> None:
        self.gap = gap

    def reset(self, start: Any = None, *, seed: int = 0) -> None:
        self._goes = False

    def act(self) -> str:
        return "accelerate" if self._goes else "decelerate"

    def observe(self, action: Any, observation: Any, reward: float = 0.0) -> None:
        _, (cell, speed) = observation
        arrives_in = (THEIR_CROSSING[0] - cell) / max(speed, _CREEP / _CELL)
        # We need two steps to enter the junction, and by then it may have left.
        clears = cell + 2 * speed > THEIR_CROSSING[1] + 1
        self._goes = self._goes or clears or cell > THEIR_CROSSING[1] or arrives_in >= self.gap
