import os
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import mcbrl_models
import mcbrl_ppl as mc
from mcbrl_ppl._bounds.effort import CertificateConfig
from mcbrl_ppl._inference.config import InferenceConfig
from mcbrl_ppl._policies.estimates.config import EstimateConfig
from mcbrl_ppl._support.config import config_of, configured
from mcbrl_solver.compress.config import RuleConfig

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
    config.addinivalue_line("markers", "slow: left out of `make test`, and run by `make test-all`")


@pytest.fixture(autouse=True)
def few_plain_calls(request):
    """Hundreds of tests compile a prior. Only those of the comparison itself need all of it."""
    is_full = request.node.get_closest_marker("full_checks")
    with configured(InferenceConfig() if is_full else InferenceConfig(plain_calls=4)):
        yield


@pytest.fixture(autouse=True, scope="session")
def short_work():
    """Every `plan` certifies and every `max_nodes` seeks rules, but few tests need their best."""
    certificates = CertificateConfig(
        budget=3e8, afforded_worlds=500, afforded_calls=50, pilots=2, fewest_replicates=4
    )
    rules = RuleConfig(budget=3e8, most_restarts=4, wanted_restarts=16)
    with configured(certificates, rules, EstimateConfig(work=1.5e9, block_work=1e6, cases=300)):
        yield


@pytest.fixture
def usual_work():
    with configured(CertificateConfig(), RuleConfig(), EstimateConfig()):
        yield


@pytest.fixture
def configure():
    """`configure(Kind, field=value)` changes a config for the rest of the test."""
    with ExitStack() as stack:
        yield lambda kind, **changes: stack.enter_context(
            configured(replace(config_of(kind), **changes))
        )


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
