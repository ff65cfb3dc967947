"""A policy of decision lists as a `Rulebook`, in the user's labels."""

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.site_values import belief_texts
from mcbrl_ppl._policies.graphs.analysis import mark_use
from mcbrl_ppl._policies.graphs.convert import to_networkx
from mcbrl_ppl._policies.rule_vocabulary import RuleVocabulary
from mcbrl_ppl._policies.rules.rulebook import ActionMap, Rulebook
from mcbrl_ppl._policies.rules.text import action_texts, mode_texts, value_texts
from mcbrl_ppl._policies.rules.tie_notes import tie_notes
from mcbrl_ppl._support.config import config_of
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.compress.config import GraphConfig
from mcbrl_solver.compress.graphs.measures import measure_use
from mcbrl_solver.compress.graphs.merging import minimised
from mcbrl_solver.compress.rules.language import RulePolicy
from mcbrl_solver.compress.rules.ties import Ties

_SHOWN_BELIEFS = 3


def labelled(
    policy: RulePolicy,
    names: list[str],
    ties: Ties,
    vocabulary: RuleVocabulary,
    problem: Problem,
    workers: Workers,
) -> Rulebook:
    """The rulebook, whose modes get these `names`. It raises `OverflowError` for a huge graph."""
    spec, (automaton, mode) = problem.spec, minimised(*vocabulary.language.automaton(policy))
    use = measure_use(problem.space, automaton, workers, 1e-4, config_of(GraphConfig))
    graph = to_networkx(automaton, spec)
    graph.graph["start"] = int(automaton.start[problem.space.start_visible[0]])
    if len(np.unique(automaton.start)) == 1:
        graph.graph.pop("start_nodes", None)
    mark_use(graph, spec, use)
    for node, data in graph.nodes(data=True):
        data["mode"] = names[mode[node]]

    visits = np.array([use.visits[mode == number].sum(axis=0) for number in range(len(policy))])
    believed = belief_texts(problem, visits, _SHOWN_BELIEFS) if len(policy) > 1 else [[]]
    notes = ["on average while here: " * bool(texts) + ", ".join(texts) for texts in believed]
    notes[0] = "; ".join(filter(None, ["start", notes[0]]))
    actions = action_texts(spec.actions, vocabulary)
    comments = [
        tie_notes(own.actions, is_tied, ties.is_possible, vocabulary, actions)
        for own, is_tied in zip(policy, ties.is_tied, strict=True)
    ]
    visible_use = np.bincount(use.full_obs // spec.num_observations, use.flow, minlength=1)
    action_map = _action_map(policy, vocabulary, problem, int(visible_use.argmax()))
    modes = mode_texts(policy, vocabulary, actions, names, notes, comments)
    return Rulebook(modes, action_map, graph)


def _action_map(
    policy: RulePolicy, vocabulary: RuleVocabulary, problem: Problem, busiest: int
) -> ActionMap:
    """Map the action over the two features that matter most, with the others as in a busy case."""
    features, language = vocabulary.for_actions, vocabulary.language
    codes = language.cases.codes
    actions = np.array([language.actions(mode.actions) for mode in policy])
    plain = [at for at, f in enumerate(features) if " + " not in f.name and len(f.values) > 1]

    def effect(at: int) -> int:
        """How many cases differ in action from another that differs only in this feature."""
        group = np.unique(codes[:, [f for f in plain if f != at]], axis=0, return_inverse=True)[1]
        first = np.unique(group, return_index=True)[1]
        return int((actions != actions[:, first[group.ravel()]]).sum())

    shown = sorted(sorted(filter(effect, plain), key=effect)[-2:]) or plain[:1]
    held = [at for at in plain if at not in shown and effect(at)]
    usual = codes[np.argmax((language.case_visible == busiest) + (codes >= 0).all(axis=1) / 2)]
    is_shown = (codes[:, held] == usual[held]).all(axis=1) & (codes[:, shown] >= 0).all(axis=1)
    cases = np.flatnonzero(is_shown)
    shape = [len(features[at].values) for at in shown]
    labels = vocabulary.for_switches[language.num_visible_features].values
    place = np.array([labels.index(action) for action in problem.spec.actions])
    cells = np.full((len(actions), int(np.prod(shape))), -1)
    cell = np.ravel_multi_index(codes[cases][:, shown].T, shape) if shown else 0 * cases
    cells[:, cell] = place[actions[:, cases]]
    axes = [(features[at].name, value_texts(features[at].values)) for at in shown]
    note = ", ".join(
        f"{features[at].name} = {value_texts(features[at].values)[usual[at]]}" for at in held
    )
    return ActionMap(axes, vocabulary.action, value_texts(labels), cells.tolist(), note)
