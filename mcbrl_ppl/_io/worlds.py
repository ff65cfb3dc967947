"""`load_world` and `export_problem`."""

from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._io.parsing import reading
from mcbrl_ppl._io.pomdp_reader import read_pomdp
from mcbrl_ppl._io.pomdp_writer import pomdp_lines
from mcbrl_ppl._io.pomdpx_reader import read_pomdpx
from mcbrl_ppl._io.pomdpx_writer import pomdpx_lines
from mcbrl_ppl._io.separating import separated
from mcbrl_ppl._io.xml_tree import is_xml
from mcbrl_ppl._model.labels import plain
from mcbrl_ppl._model.world import World
from mcbrl_ppl._support.disk import PathLike, suffix_of, write_lines
from mcbrl_ppl._support.errors import horizon_steps


def load_world(
    path: PathLike, *, discount: float | None = None, horizon: int | None = None
) -> World:
    """Read an MDP or a POMDP from a `.pomdp` or POMDPX file, whichever its content is.

    Costs become negative rewards. A POMDPX state with several variables is labelled by the named
    tuple of their values. `world.replace(...)` makes a table uncertain in a prior.

    Args:
        path: the file.
        discount: replaces the file's. Needed if that is missing.
        horizon: the number of steps in a run, which no file says. Needed if the discount is 1.

    Returns:
        An `MDP` or a `POMDP`.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> mc.export_problem(mcbrl_models.tiger_world(), "tiger.pomdp")
        >>> mc.load_world("tiger.pomdp").actions
        ('listen', 'open-left', 'open-right')
    """
    horizon = horizon_steps(plain(horizon))
    with reading(path) as text:
        return (read_pomdpx if is_xml(text) else read_pomdp)(text, discount, horizon)


def export_problem(problem: MOMDP | World, path: PathLike) -> None:
    """Write a problem for other solvers.

    The file has the same optimal value. An unavailable action gets a penalty, and a horizon becomes
    the states (state, steps left) and one end. A `Dynamics` gets a hidden copy of a state for each
    observation that can come with it, and one for an ending there.

    Args:
        problem: a compiled problem, or one world.
        path: ending in `.pomdpx`, or in `.pomdp` for a flat model.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> mc.export_problem(mc.compile_prior(mcbrl_models.chain, 20), "chain.pomdpx")
    """
    lines = pomdp_lines if suffix_of(path, (".pomdp", ".pomdpx")) == ".pomdp" else pomdpx_lines
    write_lines(path, lines(separated(record_of(problem))[0]))
