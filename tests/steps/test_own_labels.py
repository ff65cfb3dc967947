"""The user's own objects as values, actions and observations, from the step to a saved plan."""

import copy
import dataclasses
import enum
import json
import pickle
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample

import mcbrl_ppl as mc
from mcbrl_ppl._model.labels import label_list, label_text

SAMPLES = Path(__file__).parents[1] / "files" / "samples"


class Tide(enum.Enum):
    LOW = "ebb"
    HIGH = "flood"


class Gear(enum.IntEnum):
    SLOW = 1
    FAST = 2


class Bait(enum.StrEnum):
    WORM = "worm"
    FLY = "fly"


class Net(str, enum.Enum):  # noqa: UP042
    FINE = "fine"
    WIDE = "wide"


class Berth(NamedTuple):
    count: int  # type: ignore[assignment]
    tide: Tide


@dataclasses.dataclass(frozen=True)
class Licence:
    weeks: int
    tide: Tide = Tide.LOW


@dataclasses.dataclass
class Load:
    crates: list[int]


@dataclasses.dataclass(frozen=True)
class Course:
    heading: Any


@dataclasses.dataclass(eq=False)
class Boat:
    length: int


PAIRS = {
    "enum": Tide,
    "IntEnum": Gear,
    "StrEnum": Bait,
    "str and Enum": Net,
    "tuple": [(0, "a"), (1, "a")],
    "tuple of one": [(0,), (1,)],
    "list": [[0, 1], [1, 0]],
    "named tuple": [Berth(1, Tide.LOW), Berth(1, Tide.HIGH)],
    "frozen dataclass": [Licence(1), Licence(7, Tide.HIGH)],
    "dataclass": [Load([1]), Load([1, 2])],
    "dataclass of an array": [Course(np.array([0.5, 1])), Course(np.array([1, 0.5]))],
    "dataclass without eq": [Boat(5), Boat(9)],
    "arrays": [np.eye(2, dtype=np.int8), np.ones((2, 2), np.int8)],
    "rows of an array": np.array([[0, 0.1], [0.1, 0]], np.float32),
    "rows of a JAX array": jnp.array([[0, 1], [1, 0]]),
}


def which(value, pair):
    """The position of a value that has the class and the contents that it was given with."""
    (at,) = (
        at for at, own in enumerate(pair) if (type(own), repr(own)) == (type(value), repr(value))
    )
    assert value is pair[at] or not isinstance(value, enum.Enum | tuple | Licence | Boat)
    return at


def switch(values, chance=1.0, **more):
    """The action sets the variable with some probability, and the second value pays 1."""
    pair = list(values)

    def step(state, action):
        was, wish = which(state.v, pair), which(action, pair)
        return mc.Step({"v": pair[wish if sample("works", dist.Bernoulli(chance)) else was]}, was)

    def available(state, action):
        return which(state.v, pair) + which(action, pair) >= 0

    return mc.Dynamics(step, {"v": values}, values, discount=0.5, available=available, **more)


def quick_plan(world, **more):
    return mc.plan(world, max_iterations=3, effort=0.01, **more)


@pytest.mark.parametrize("kind", PAIRS)
def test_objects_reach_the_step_and_survive_saving(kind, tmp_path):
    first, second = pair = list(PAIRS[kind])
    world = switch(PAIRS[kind], 0.5)
    assert [o.chance for o in world.outcomes({"v": first}, second)] == [0.5, 0.5]
    assert world.outcomes({"v": second}, second)[0].reward == 1
    assert mc.solve(world.replace(start={"v": second})).lower == pytest.approx(2, abs=0.01)

    solution = mc.solve(world)
    assert solution.lower == pytest.approx(2 / 3, abs=0.01)  # V = (V + 2) / 4
    assert which(mc.BeliefAgent(solution).act(), pair) == 1
    graph = mc.policy_graph(solution)
    mc.export_graph(graph, tmp_path / "graph.json")
    content = json.loads((tmp_path / "graph.json").read_text())
    (tmp_path / "sorted.json").write_text(json.dumps(content, sort_keys=True))
    assert mc.evaluate(mc.load_graph(tmp_path / "sorted.json"), world) == pytest.approx(2 / 3)
    again = mc.load_graph(tmp_path / "graph.json")
    assert mc.evaluate(again, world) == pytest.approx(2 / 3)
    for own in (graph, again):
        agent = mc.GraphAgent(own)
        agent.reset({"v": first})
        agent.observe(second, {"v": copy.deepcopy(second)})
    for suffix in ("dot", "graphml"):
        texts = []
        for own in (graph, again):
            mc.export_graph(own, path := tmp_path / f"graph.{suffix}")
            texts.append(path.read_text())
        assert texts[0] == texts[1]
    for suffix in ("pomdp", "pomdpx"):
        mc.export_problem(world, path := tmp_path / f"world.{suffix}")
        back = mc.load_world(path)
        assert mc.solve(back).lower == pytest.approx(2 / 3, abs=0.01)
        assert back.outcomes(back.states[0], second)[0].chance == 0.5


def harbour(chance=0.5):
    """Has every kind of label that a saved plan writes as an object."""

    def step(state, action):
        tide = Tide.HIGH if sample("rises", dist.Bernoulli(chance)) else Tide.LOW
        pay = (state.tide is Tide.HIGH) * (action.crates == [1, 2]) + 0.1 * (action.crates == [1])
        return mc.Step({"tide": tide, "at": 1 - state.at}, pay, Berth(state.gear + 1, Tide.LOW))

    variables = {"tide": Tide, "at": np.eye(2, dtype=int), "gear": Gear, "pass_": [Licence(1)]}
    return mc.Dynamics(step, variables, PAIRS["dataclass"], discount=0.5)


def test_a_loaded_plan_prints_alike_and_accepts_the_users_objects(tmp_path):
    plan = quick_plan(harbour(), max_modes=1)
    mc.save_plan(plan, tmp_path / "first.mcbrl")
    mc.save_plan(mc.load_plan(tmp_path / "first.mcbrl"), tmp_path / "second.mcbrl")
    state = {"tide": Tide.HIGH, "at": np.array([0, 1]), "gear": Gear.SLOW, "pass_": Licence(1)}
    log = [[(Load([1]), (state, Berth(2, Tide.LOW)))]]
    for path in (tmp_path / "second.mcbrl", SAMPLES / "version-3.mcbrl"):
        loaded = mc.load_plan(path)
        for name in ("states", "actions", "observations"):
            own, saved = getattr(plan.problem, name), getattr(loaded.problem, name)
            assert set(own) == set(saved) == set(pickle.loads(pickle.dumps(saved)))
            assert (repr(own), list(map(label_text, own))) == (
                repr(saved),
                [*map(label_text, saved)],
            )
        assert mc.evaluate(loaded.graph, harbour()) == pytest.approx(0.1 + 0.55)
        assert mc.advise(loaded, log).action == Load([1, 2])
        assert mc.BeliefAgent(loaded.solution).act().crates == [1]
    assert repr(mc.advise(mc.load_plan(tmp_path / "first.mcbrl"), log)) == repr(
        mc.advise(plan, log)
    )
    assert mc.evaluate(mc.load_graph(SAMPLES / "version-2.json"), harbour()) == pytest.approx(0.65)


@pytest.mark.parametrize("kind", ["enum", "named tuple", "dataclass", "arrays"])
def test_tables_take_them_as_labels(kind, tmp_path):
    first, second = pair = list(PAIRS[kind])
    moves = np.eye(2)[[[0, 1], [0, 1]]]
    labels = {"states": pair, "actions": pair, "observations": pair}
    world = mc.POMDP(moves, np.eye(2)[:, None], [[0], [1]], 0.5, start=[1, 0], **labels)
    assert world.outcomes(second, first)[0].reward == 1
    mc.export_graph(mc.policy_graph(mc.solve(world)), tmp_path / "graph.json")
    graph = mc.load_graph(tmp_path / "graph.json")
    assert mc.run_in_gym(mc.GraphAgent(graph), mc.to_gym(world), max_steps=4) == 3


@pytest.mark.parametrize(
    "label",
    [
        {"mcbrl_label": "os.system"},
        {"mcbrl_label": "array", "dtype": "O", "entries": [1]},
        {"mcbrl_label": "array", "dtype": "U99999999", "entries": [1]},
        {"mcbrl_label": "dataclass", "class": "Load", "fields": [["crates", {"a": 1}]]},
        {"mcbrl_label": "enum", "class": "Tide", "name": "LOW"},
    ],
)
def test_a_malformed_label_is_refused(label, tmp_path):
    content = json.loads((SAMPLES / "version-2.json").read_text())
    content["nodes"][0]["action"] = label
    (tmp_path / "graph.json").write_text(json.dumps(content))
    with pytest.raises(mc.MCBRLError, match="is not a label"):
        mc.load_graph(tmp_path / "graph.json")


def test_a_step_may_change_its_arrays_and_dataclasses():
    def step(state, load):
        cell = state.cell
        cell += load.crates.pop()
        return mc.Step({"cell": cell % 2}, len(load.crates) + sample("luck", dist.Bernoulli(0.5)))

    cells, loads = [np.array([0, 1]), np.array([1, 0])], [Load([1]), Load([1, 2])]
    world = mc.Dynamics(step, {"cell": cells}, loads, discount=0.5)
    assert mc.solve(world).lower == pytest.approx(3, abs=0.01)
    assert (cells[0].tolist(), loads) == ([0, 1], [Load([1]), Load([1, 2])])
    cells[0][0] = 7
    assert world.replace(discount=0).outcomes([0, 1], Load([1]))[0].state.cell == (1, 0)


def test_an_object_that_cannot_be_copied_must_not_change():
    def step(state, boat):
        boat.length += 1
        return mc.Step(reward=boat.length)

    with pytest.raises(mc.MCBRLError, match=r"changes Boat\(length=5\) in place"):
        mc.solve(mc.Dynamics(step, {}, [Boat(5)], discount=0.5))


def test_an_array_of_floats_is_found_despite_rounding():
    cells = [np.array([0, 0.3]), np.array([0.3, 0])]
    step = lambda s, a: mc.Step({"cell": 0.1 + 0.2 - s.cell}, s.cell[0])  # noqa: E731
    world = mc.Dynamics(step, {"cell": cells}, [0], discount=0.5)
    assert mc.solve(world).lower == pytest.approx(0.2, abs=0.001)


def test_a_tuple_may_depend_on_a_draw():
    def model():
        far = sample("level", dist.Uniform(0, 1)) > 0.5

        def step(state, move):
            return mc.Step({"cell": move * far}, state.cell[1])

        cells = [(0, 0), (0, 1)]
        return mc.Dynamics(step, {"cell": cells}, [np.array([0, 1])], discount=0.5)

    problem = mc.compile_prior(model, 6)
    values = mc.evaluate(mc.policy_graph(mc.solve(problem)), problem)
    assert values == pytest.approx(1.0 * (problem.draws["level"] > 0.5))
    assert 0 < values.sum() < 6


def test_a_named_tuple_that_a_function_defines_can_go_to_another_process():
    class Offer(NamedTuple):
        price: int

        def pay(self):
            return 2 * self.price

    world = mc.Dynamics(lambda s, a: mc.Step(reward=a.pay()), {}, [Offer(1), Offer(2)], discount=0)
    solution = mc.solve(world)
    assert mc.BeliefAgent(solution).act().pay() == 4
    graph = pickle.loads(pickle.dumps(mc.policy_graph(solution)))
    assert mc.GraphAgent(graph).act().price == 2


def test_a_value_that_the_variable_lacks_is_named():
    world = mc.Dynamics(lambda s, a: mc.Step({"tide": "LOW"}), {"tide": Tide}, [0], discount=0.5)
    with pytest.raises(mc.MCBRLError, match=r"no value of tide 'LOW'.*Tide.LOW"):
        mc.solve(world)


@pytest.mark.parametrize(
    ("labels", "texts"),
    [
        ([0.1 + 0.2, 1.0], ["0.3", "1.0"]),
        ([np.float32(0.1), (0.1 * 7, "a")], ["0.1", "(0.7, a)"]),
        ([0.1 + 0.2, 0.3, 0.1 * 7], ["0.30000000000000004", "0.3", "0.7"]),
        ([1e13, 1e13 + 1], ["10000000000000.0", "10000000000001.0"]),
        ([1, "1", "a"], ["1", "'1'", "a"]),
        ([Course(0.3), Course(0.1 + 0.2)], ["Course(heading=0.3)", f"Course(heading={0.1 + 0.2})"]),
    ],
)
def test_labels_print_without_noise_but_never_alike(labels, texts):
    assert list(map(label_text, label_list("labels", labels))) == texts
    world = switch_by_value(labels)
    assert [str(state) for state in world.states] == [f"v={text}" for text in texts]


def switch_by_value(values):
    def step(state, action):
        assert type(action) in (int, float, str, tuple, Course)
        return mc.Step({"v": action})

    return mc.Dynamics(step, {"v": values}, values, discount=0.5)


@pytest.mark.parametrize("kind", PAIRS)
def test_objects_may_be_observations(kind):
    pair = list(PAIRS[kind])

    def step(state, guess):
        side = sample("side", dist.Bernoulli(0.5))
        return mc.Step({"side": side}, guess == state.side, copy.deepcopy(pair[side]))

    for stated in (None, PAIRS[kind]):
        world = mc.Dynamics(
            step, {"side": [0, 1]}, [0, 1], discount=0.5, hidden=["side"], observations=stated
        )
        solution = mc.solve(world)
        assert solution.lower == pytest.approx(2, abs=0.01)
        for agent in (mc.BeliefAgent(solution), mc.GraphAgent(mc.policy_graph(solution))):
            agent.observe(0, pair[1])
            assert agent.act() == 1


def test_a_traced_observation_keeps_its_class():
    def step(state, action):
        return mc.Step({"x": action}, observation=Berth(state.x % 2, Tide.LOW))

    world = mc.Dynamics(step, {"x": range(20)}, range(20), discount=0.5, hidden=["x"])
    assert list(map(type, mc.compile_worlds([world]).observations)) == [Berth, Berth]
