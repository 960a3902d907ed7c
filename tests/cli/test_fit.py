import pandas as pd
import pytest

import jaxq

# At γ = ½ running pays 2 for ever, which is 4; resting pays nothing and leads to a dead end.
LOG = "s,a,r,sp\n" + "=on,run,1,=on\n=on,run,3,=on\n=on,rest,0,off\n" * 40


@pytest.fixture(autouse=True)
def log(jaxq_command, tmp_path):
    (tmp_path / "log.csv").write_text(LOG)


def test_a_log_gives_a_table_a_file_and_json(jaxq_command):
    outcome = jaxq_command("fit log.csv --discount 0.5 --out policy.csv")
    assert (outcome.status, outcome.err) == (0, "")
    assert " ".join(outcome.out.splitlines()[2].split()) == "=on run 4 ± 0.44 120 4 ± 0.44 clear"
    saved = pd.read_csv("policy.csv")
    assert saved.state.tolist() == ["'=on", "off"]  # which a spreadsheet keeps as text
    assert (saved.value.tolist(), saved.lead_is.tolist()) == ([4, 0], ["clear", "never left"])
    found = jaxq_command("fit log.csv --discount 0.5 --json").json
    assert (found["policy"], found["q_values"]) == ([0, None], [[4, 0], [None, None]])


def test_a_state_may_have_several_columns(jaxq_command, tmp_path):
    (tmp_path / "two.csv").write_text("x,y,did,cost,done\n1,2,a,5,1\n1,2,b,3,1\n")
    found = jaxq_command("fit two.csv --discount 1 --names state=x,y action=did --json").json
    assert (found["state_names"], found["policy"], found["values"]) == (["(1, 2)"], [1], [3])


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("solve log.csv", "use `jaxq fit`"),
        ("learn log.csv", "use `jaxq fit`"),
        ("fit machine.csv --discount 0.5", "use `jaxq solve`"),
        ("fit log.csv --names state=origin", "--names has 'origin'"),
        ("fit log.csv --out log.csv", "would overwrite the input"),
        ("fit nothing.csv", "No such file"),
        ("solve Blackjack-v1", "use `jaxq learn`"),
        ("learn CartPole-v1 --checkpoint here", "takes no --checkpoint"),
        ("learn Pendulum-v1", "Discrete action"),
    ],
)
def test_the_way_forward_is_named(jaxq_command, line, words):
    assert words in jaxq_command(line).err


@pytest.mark.slow
def test_an_environment_without_a_table_is_learned_by_playing(jaxq_command, tmp_path):
    line = "learn Blackjack-v1 --episodes 20000 --out agent.npz --plot returns.png --json"
    found, agent = jaxq_command(line).json, jaxq.Agent.load("agent.npz")
    assert (found["results"][0]["episodes"], found["steps"]) == (20_000, agent.steps)
    assert -0.15 < found["policy_value"] < 0  # at random it is −0.39
    assert (tmp_path / "returns.png").stat().st_size
    outcome = jaxq_command("learn CartPole-v1 --steps 300 --runs 2 --algorithm sarsa --gain 0.1")
    assert "target=Sarsa(), rule=RobbinsMonro(step_size=PowerLaw(gain=0.1" in outcome.out
    assert found["algorithm"] == "zap"
    for options in ("--algorithm watkins", "--gain 2"):
        assert "rule=Watkins" in jaxq_command(f"learn Blackjack-v1 --steps 10 {options}").out


@pytest.mark.slow
@pytest.mark.parametrize("model", ["six-state", "CartPole-v1"])
def test_a_network_is_reported_under_the_rule_that_trained_it(jaxq_command, model):
    found = jaxq_command(f"learn {model} --hidden 2 --steps 200 --runs 1 --json").json
    assert found["algorithm"] == "zap"
