"""`read_rulebook`: printed rules of either kind as a policy."""

from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._model.world import World
from mcbrl_ppl._policies.estimates.reading import read_estimate_rules
from mcbrl_ppl._policies.estimates.rules import EstimateRules
from mcbrl_ppl._policies.rules.reading import rulebook_of
from mcbrl_ppl._policies.rules.rulebook import Rulebook
from mcbrl_ppl._policies.rules.syntax import parse_rules
from mcbrl_ppl._support.disk import PathLike


def read_rulebook(text_or_path: PathLike, problem: MOMDP | World) -> Rulebook | EstimateRules:
    """Read rules as they are printed or saved, also after a person has edited them.

    The text is never evaluated as code. A mistake is an error that gives its line, and a rule that
    can never apply is warned of. Comments, and what a title has in brackets, are worked out anew.

    Args:
        text_or_path: the text, or a file such as `Rulebook.save` writes. `<=`, `>=`, `<`, `>`,
            `==` and `!=` will do as signs, a threshold may lie between a variable's values, and a
            comment begins with `#`.
        problem: whose variables and actions the rules name, such as `plan.problem`, or one world.

    Returns:
        A `Rulebook`, or `EstimateRules` if the title is `Rules over estimates`. Either can be
        evaluated and certified like one that was found.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> text = '''
        ... if state < 2.5: action = b  # until half way
        ... otherwise: action = a
        ... '''
        >>> print(mc.read_rulebook(text, mcbrl_models.chain_world()))
        Mode A (start)
          if state ≤ 2: action = b
          otherwise:    action = a
    """
    parsed, record = parse_rules(text_or_path), record_of(problem)
    return (read_estimate_rules if parsed.is_over_estimates else rulebook_of)(parsed, record)
