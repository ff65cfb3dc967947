"""Draws of Stan, ArviZ and data frames are read as their writers meant, or refused at once."""

import gzip
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import mcbrl_ppl as mc
from mcbrl_ppl._inference.fits.convergence import disagreement, r_hat
from mcbrl_ppl._inference.fits.reading import read_fit
from tests.priors_for_tests import bandit, bandit_world

SAMPLES = Path(__file__).parent / "samples"
CHAINS = [SAMPLES / "stan_1.csv", SAMPLES / "stan_2.csv"]
SITES = ["p", "slip", "table"]
FRAME = pd.concat(
    pd.read_csv(path, comment="#").assign(chain__=chain) for chain, path in enumerate(CHAINS)
)


def slipping():
    slip = numpyro.sample("slip", dist.Beta(1, 1).expand([2]))
    return mc.MDP(jnp.stack([1 - slip, slip], -1)[:, None], [[0], [1]], 0.9)


def assert_is_stans_fit(samples):
    fit = read_fit(samples, SITES)
    p = FRAME["p"].to_numpy()
    np.testing.assert_allclose(fit.draws["slip"], FRAME[["slip.1", "slip.2"]], 1e-12)
    # fit.stan has table[i, j] = 10 i + j + p, and Stan writes it by columns.
    table = np.array([[11, 12, 13], [21, 22, 23]]) + p[:, None, None]
    np.testing.assert_allclose(fit.draws["table"], table, 1e-7)
    assert fit.chain.tolist() == [0] * 30 + [1] * 30


def test_stans_files(tmp_path):
    pytest.importorskip("stanio")
    assert_is_stans_fit(CHAINS)
    assert_is_stans_fit(str(SAMPLES / "stan_*.csv"))
    (tmp_path / "1.gz").write_bytes(gzip.compress(CHAINS[0].read_bytes()))
    (tmp_path / "2").write_text(CHAINS[1].read_text(), "utf-16", newline="\r\n")
    assert_is_stans_fit([tmp_path / "1.gz", tmp_path / "2"])
    assert list(mc.compile_prior(slipping, samples=CHAINS).draws) == ["slip"]


def test_rows_of_stan_that_are_no_draws_are_left_out():
    pytest.importorskip("stanio")
    for name, first in [("stan-warmup.csv", 0.44659152), ("stan-variational.csv", 0.49076503)]:
        p = read_fit(SAMPLES / name, SITES).draws["p"]
        assert (len(p), p[0]) == (10, first)
    with pytest.raises(mc.MCBRLError, match="'optimize' wrote it, which gives no draws"):
        read_fit(SAMPLES / "stan-optimize.csv", SITES)


def test_a_run_of_stan_that_was_cut_off(tmp_path):
    pytest.importorskip("stanio")
    path, text = tmp_path / "cut.csv", "\n".join(CHAINS[0].read_text().split("\n")[:60])
    path.write_text(text)
    with pytest.warns(mc.MCBRLWarning, match="8 draws of the 30 asked for"):
        read_fit(path, SITES)
    path.write_text(text[:-30])
    with pytest.raises(mc.MCBRLError, match=r"cut.csv, line 60: expected 17 numbers"):
        read_fit(path, SITES)


def test_arvizs_files_and_objects(tmp_path):
    xarray = pytest.importorskip("xarray")
    assert_is_stans_fit(SAMPLES / "arviz.nc")
    assert_is_stans_fit(SAMPLES / "arviz-tree.nc")
    with xarray.open_datatree(SAMPLES / "arviz.nc") as tree:
        group = tree["posterior"].to_dataset()
        stacked = group.stack(sample=("chain", "draw"))  # as arviz.extract gives it
        renamed = {name: group[name] for name in SITES}
        for samples in (
            tree,
            tree["posterior"],
            group.transpose("draw", ..., "chain"),
            stacked,
            renamed,
        ):
            assert_is_stans_fit(samples)
        assert_is_stans_fit({"posterior": {name: group[name].values for name in SITES}})
        with pytest.raises(mc.MCBRLError, match="no group 'posterior', but has 'prior'"):
            read_fit({"prior": group}, SITES)
    (tmp_path / "cut.nc").write_bytes((SAMPLES / "arviz.nc").read_bytes()[:5000])
    with pytest.raises(mc.MCBRLError, match=r"cut.nc: cannot be read as NetCDF"):
        read_fit(tmp_path / "cut.nc", SITES)


@pytest.mark.parametrize(
    ("module", "name", "extra"), [("stanio", "stan_1.csv", "stan"), ("xarray", "arviz.nc", "arviz")]
)
def test_a_missing_reader_is_named(module, name, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(mc.MCBRLError, match=rf"needs {module}.*'mcbrl-ppl\[{extra}\]'"):
        read_fit(SAMPLES / name, SITES)


def in_brackets(column, first=1):
    name, *indices = column.split(".")
    return f"{name}[{','.join(str(int(at) - 1 + first) for at in indices)}]" if indices else name


def test_data_frames_and_their_files(tmp_path):
    of_r = FRAME.rename(columns=in_brackets).rename(columns={"chain__": ".chain"})
    names = [("posterior", in_brackets(name, 0)) for name in FRAME.columns[:-1]]
    of_arviz = FRAME.set_axis([*names, "chain"], axis=1)
    of_r.to_csv(tmp_path / "draws.csv", sep=";", decimal=",")
    for samples in [
        FRAME, FRAME[FRAME.columns[::-1]], FRAME.set_index("chain__"), of_r, tmp_path / "draws.csv",
        of_arviz, FRAME.to_dict("list"),
    ]:  # fmt: skip
        assert_is_stans_fit(samples)


def test_what_a_file_rounds_is_restored():
    def model():
        shares = numpyro.sample("shares", dist.Dirichlet(np.ones(3)))
        return bandit_world(shares[numpyro.sample("k", dist.Categorical(np.ones(3) / 3))])

    frame = pd.DataFrame({f"shares.{at}": [0.33333] * 2 for at in (1, 2, 3)} | {"k": [0.0, 2.0]})
    draws = mc.compile_prior(model, samples=frame).draws
    assert (draws["k"].dtype.kind, draws["shares"]) == ("i", pytest.approx(np.full((2, 3), 1 / 3)))


def test_a_models_own_names_are_never_taken_for_a_samplers():
    def model():
        names = "chain", "p[1]", "p.2", "x__"
        return bandit_world(sum(numpyro.sample(name, dist.Beta(1, 1)) for name in names) / 4)

    given = {name: [0.1, 0.2] for name in ("chain", "p[1]", "p.2", "x__")}
    for samples in (given, pd.DataFrame(given)):
        draws = mc.compile_prior(model, samples=samples).draws
        assert {name: values.tolist() for name, values in draws.items()} == given


def test_a_site_of_a_rare_branch_is_kept():
    def model():
        p = numpyro.sample("p", dist.Beta(1, 1))
        return bandit_world(numpyro.sample("q", dist.Beta(1, 1)) if p > 0.9 else p)

    given = {"p": [0.5, 0.5, 0.95], "q": [0.1, 0.2, 0.3]}
    for samples in (given, pd.DataFrame(given).assign(note="text")):
        assert mc.compile_prior(model, samples=samples).draws["q"][2] == 0.3


def test_a_site_that_a_fit_lacks_brings_a_warning():
    def model():
        numpyro.sample("q", dist.Beta(1, 1))
        return bandit()

    with pytest.warns(mc.MCBRLWarning, match="lacks 'q', drawn from the prior"):
        mc.compile_prior(model, samples=FRAME[["lp__", "p"]])


@pytest.mark.parametrize(
    ("samples", "told"),
    [
        (FRAME[["p", "wins"]], r"no site 'p'.*samples has 'p', 'wins'. It lacks 'slip'"),
        ({"slips": np.zeros((5, 2))}, "Did you mean 'slip'"),
        ({"slip": np.zeros((5, 2)), "p": np.zeros(5)}, "no site 'p'"),
        ({"slip": np.zeros((2, 5))}, r"must be \(5, 2\).*transpose"),
        (FRAME[["slip.1"]], r"has shape \(60, 1\), but must be \(60, 2\)"),
        (FRAME[["slip.2"]], "'slip.2' of samples do not make one whole array"),
        (FRAME.assign(**{".log_weight": 0}), "Resample them first"),
        (FRAME[["lp__"]], "only the sampler's own columns: 'lp__'"),
        (FRAME[:0], "no draws"),
        ({"slip": [["a", "b"]]}, "must hold real numbers"),
        ({"slip": [[0.5, 0.5], [0.5]]}, "rectangular"),
        (np.zeros((5, 2)), "samples must be a dict.*not a ndarray"),
        ("absent.csv", "absent.csv: cannot be read"),
    ],
)
def test_wrong_draws_are_refused_before_a_step_is_listed(samples, told):
    def model():
        numpyro.sample("slip", dist.Beta(1, 1).expand([2]))
        step = lambda state, action: pytest.fail("the step was listed")  # noqa: E731
        return mc.Dynamics(step, {"at": [0, 1]}, ["go"], discount=0.9)

    with pytest.raises(mc.MCBRLError, match=told):
        mc.compile_prior(mc.condition_on(model, [[("go", 1)]]), samples=samples)


def test_an_improper_prior_needs_its_draws_by_name():
    def model():
        flat = dist.ImproperUniform(dist.constraints.unit_interval, (), ())
        return bandit_world(numpyro.sample("p", flat))

    assert mc.compile_prior(model, samples=FRAME[:5]).draws["p"].tolist() == [*FRAME["p"][:5]]
    with pytest.raises(mc.MCBRLError, match=r"samples has 'wins'\. It lacks 'p'"):
        mc.compile_prior(model, samples=FRAME[["wins"]])


def test_r_hat_is_arvizs():
    """The values are those of `arviz.rhat` 0.23.4 on `arviz.nc`."""
    slip = FRAME[["slip.1", "slip.2"]].to_numpy().reshape(2, 30, 2)
    assert [r_hat(slip[..., at, None]) for at in (0, 1)] == pytest.approx([1.1888843, 0.9833085])


def test_chains_that_disagree_bring_a_warning():
    rng, rows = np.random.default_rng(0), list(np.arange(800).reshape(4, 200))
    alike, is_last = rng.normal(size=(800, 50)), np.arange(800)[:, None] >= 600
    assert (
        disagreement({"a": alike, "fixed": np.ones(800), "unreached": np.full(800, np.nan)}, rows)
        is None
    )
    assert "'wide'" in disagreement({"wide": alike * (1 + 3 * is_last)}, rows)
    assert "inf" in disagreement({"stuck": 1.0 * is_last}, rows)
    p = 0.4 + 0.05 * alike[:, 0] + 0.1 * is_last[:, 0]
    with pytest.warns(mc.MCBRLWarning, match=r"chains of samples disagree about 'p' \(R-hat is 1"):
        mc.compile_prior(bandit, 10, samples={"posterior": {"p": p.reshape(4, 200)}})
