import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import mcbrl_models
import mcbrl_ppl as mc
from mcbrl_ppl._bounds import effort
from mcbrl_ppl._inference.config import InferenceConfig
from mcbrl_ppl._support.config import configured
from mcbrl_solver.compress.rules import tuning

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# Small models spend their time in JAX's compiler, which these make three times as quick.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false "
    "--xla_cpu_parallel_codegen_split_count=1",
)


def pytest_configure(config):
    config.addinivalue_line("markers", "full_checks: compare a model with all its plain calls")


@pytest.fixture(autouse=True)
def few_plain_calls(request):
    """Hundreds of tests compile a prior. Only those of the comparison itself need all of it."""
    is_full = request.node.get_closest_marker("full_checks")
    with configured(InferenceConfig() if is_full else InferenceConfig(plain_calls=4)):
        yield


# Every `plan` certifies, every `max_nodes` looks for rulebooks, and few tests need their best.
SHORT = {
    tuning: {"BUDGET": 3e8, "MOST_RELAXED": 4, "FEWEST_RELAXED": 16},
    effort: {
        "BUDGET": 3e8, "_AFFORDED_WORLDS": 500, "_AFFORDED_CALLS": 50, "_PILOTS": 2,
        "_FEWEST_REPLICATES": 4,
    },
}  # fmt: skip


@pytest.fixture(autouse=True, scope="session")
def short_work():
    """Gives the usual values."""
    usual = {(module, name): getattr(module, name) for module in SHORT for name in SHORT[module]}
    with pytest.MonkeyPatch.context() as patch:
        for module, name in usual:
            patch.setattr(module, name, SHORT[module][name])
        yield usual


@pytest.fixture
def usual_work(short_work, monkeypatch):
    for (module, name), value in short_work.items():
        monkeypatch.setattr(module, name, value)


@pytest.fixture(scope="session")
def public_data():
    """A folder with `reference/` and `corpus/`, which the project does not ship."""
    folder = Path(os.environ.get("MCBRL_DATA", "missing"))
    if not (folder / "corpus").is_dir():
        pytest.skip("MCBRL_DATA does not name the public model files")
    return folder


@pytest.fixture(scope="session")
def chain_solution():
    return mc.solve(mc.compile_prior(mcbrl_models.chain, 200), max_iterations=10)


@pytest.fixture(scope="session")
def chain_graph(chain_solution):
    return mc.policy_graph(chain_solution, max_nodes=6)


@pytest.fixture(scope="session")
def tiger_solution():
    return mc.solve(mcbrl_models.tiger_world(), max_iterations=100)
