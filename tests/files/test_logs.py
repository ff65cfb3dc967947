import pytest

import mcbrl_models
import mcbrl_ppl as mc
from mcbrl_ppl._priors.logs import records_of
from mcbrl_ppl._worlds.world import frame_of

CHAIN = frame_of(mcbrl_models.chain_world())
STEPS = [(-1, -1), (0, 1), (1, 0), (-1, 3), (0, 4)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "episode,action,observation\n1,a,1\n1,b,0\n2,,3\n2,a,4\n",
        "Journée 1;;\r\n;;\r\nEpisode;ACTION; Observation "
        "\r\né;a;1,0\r\n;;\r\n;b;0\r\nf;;3\r\n;a;4",
        'sep=\t\n"Observation"\t"note"\t"action"\t"episode"\n1\t"two\nlines"\ta\tx\n3\t\t\ty\n0\t\tb\tx\n4.0\t\ta\ty\t\t\n\n',
    ],
)
def test_a_log_as_spreadsheets_save_it(tmp_path, text, encoding):
    (tmp_path / "log.csv").write_bytes(text.encode(encoding))
    assert records_of(mc.read_log(tmp_path / "log.csv")).numbered(CHAIN) == STEPS


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("Title\naction,observation\n\na,1\nc,2", "line 5: There is no action 'c'"),
        ("action,observation\na,1\nb,3", "line 3: '3' cannot follow the action 'b'"),
        ("action,observation\na,1\nb,", "line 3: this step has no observation"),
        ("action,observation\na,1\n,2", "line 3: this step has no action"),
        ("action,observation\na,(1, 2)", "line 2: this row has more cells"),
        ("action,observation,ended\na,1,soon", "line 2: 'ended' must be yes, no or empty"),
        ("action,observation,ended\na,1,TRUE", "line 2: .* the world has no terminal state"),
        ("move,result\na,1", "line 1: found no header"),
        ("action,observation\n", "line 1: there is no step"),
    ],
)
def test_a_bad_step_is_named_by_its_line(tmp_path, text, told):
    (tmp_path / "log.csv").write_text(text)
    with pytest.raises(mc.MCBRLError, match=f"log.csv, {told}"):
        mc.compile_prior(mc.condition_on(mcbrl_models.chain, mc.read_log(tmp_path / "log.csv")), 5)


def test_an_ending_closes_its_episode(tmp_path):
    path, frame = tmp_path / "log.csv", frame_of(mcbrl_models.chain_world().replace(terminal=[2]))
    path.write_text("action,observation,Ended\na,1,no\na,2,yes\nb,0,")
    assert records_of(mc.read_log(path)).numbered(frame) == [
        (-1, -1),
        (0, 1),
        (0, 2),
        (-1, -1),
        (1, 0),
    ]
    for rows, told in [
        ("1,a,2,yes\n1,b,0,", "line 3: this step follows one that ended"),
        ("1,a,1,yes", "line 2: this step is marked as ended, but '1' is not terminal"),
    ]:
        path.write_text(f"episode,action,observation,ended\n{rows}")
        with pytest.raises(mc.MCBRLError, match=told):
            records_of(mc.read_log(path)).numbered(frame)
