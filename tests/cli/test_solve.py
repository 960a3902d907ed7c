import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxq


def test_a_reward_model_is_shown_in_rewards_and_by_name(jaxq_command):
    status, out, err = jaxq_command("solve machine.csv --discount 0.5")
    assert (status, err) == (0, "")
    assert "Optimal expected reward from the start: 4.6666667" in out
    assert [line.split() for line in out.splitlines()[-3:]] == [
        ["state", "action", "value", "Q(keep)", "Q(repair)"],
        ["new", "keep", "4.66667", "4.66667", "-"],
        ["worn", "keep", "2", "2", "0.333333"],
    ]


def test_json_has_null_for_a_forbidden_action(jaxq_command):
    found = jaxq_command("solve machine.csv --discount 0.5 --json").json
    assert found["q_values"] == [[pytest.approx(14 / 3), None], pytest.approx([2, 1 / 3])]
    assert found["values"] == pytest.approx([14 / 3, 2])
    assert (found["policy"], found["unit"], found["discount"]) == ([0, 0], "reward", 0.5)
    assert (found["state_names"], found["action_names"]) == (["new", "worn"], ["keep", "repair"])


@pytest.mark.parametrize(
    ("model", "value"),
    [
        ("FrozenLake-v1", 0.542026),
        ("CliffWalking-v1 --discount 0.99", -12.247898),
        ("CliffWalking-v1 --discount 1", -13),
        ("Taxi-v4 --discount 0.99", 6.327464),
        ("FrozenLake-v1 --gym is_slippery=False --discount 0.9", 0.9**5),
        ("FrozenLake-v1 --gym is_slippery=false --gym map_name=8x8 --discount 0.9", 0.9**13),
        ("baird --discount 0.9", (6 * -90 - 100) / 7),
        ("machine.csv --average-cost", (3 + 3 - 2) / 3),
    ],
)
def test_known_optimal_values(jaxq_command, model, value):
    found = jaxq_command(f"solve {model} --json").json
    assert found["optimal_value"] == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize("suffix", ["npz", "mat", "csv"])
def test_a_file_keeps_its_discount_and_matches_its_catalogue_name(jaxq_command, suffix):
    jaxq.mdps.save(jaxq.mdps.garnet(5, 2, 2, seed=3, discount=0.7), f"model.{suffix}")
    by_name = jaxq_command("solve garnet-5-2-2-3 --discount 0.7 --json").json
    np.testing.assert_allclose(
        jaxq_command(f"solve model.{suffix} --json").json["q_values"], by_name["q_values"]
    )


def test_a_long_table_is_cut_unless_all_is_asked_for(jaxq_command):
    assert "76 more states" in jaxq_command("solve garnet-100-2-2").out
    assert jaxq_command("solve garnet-100-2-2 --all").out.splitlines()[-1].split()[0] == "99"


def test_the_saved_policy_keeps_names_as_text(jaxq_command):
    Path("m.csv").write_text("state,action,next_state,probability,cost\n=A1,gö,=A1,1,2\n", "utf-8")
    assert jaxq_command("solve m.csv --discount 0.5 --out policy.csv").status == 0
    with open("policy.csv", encoding="utf-8-sig", newline="") as file:
        assert list(csv.reader(file))[1] == ["'=A1", "gö", "4.0", "4.0"]


@pytest.mark.filterwarnings("default")
def test_a_guessed_encoding_is_one_line_on_stderr(jaxq_command):
    Path("m.csv").write_text("state,action,next_state,probability,cost\nдом,a,дом,1,2\n", "cp1251")
    guessed = jaxq_command("solve m.csv --json --discount 0.9")
    assert guessed.json["states"] == 1
    assert guessed.err.startswith("jaxq: warning:")
    assert guessed.err.count("\n") == 1
    told = jaxq_command("solve m.csv --json --discount 0.9 --encoding cp1251")
    assert (told.json["state_names"], told.err) == (["дом"], "")


HEADER = "state,action,next_state,probability,reward,terminal\n"


def test_an_end_state_has_no_action(jaxq_command):
    Path("m.csv").write_text(HEADER + "a,stay,a,1,0,0\na,go,goal,1,1,1\n")
    shown = jaxq_command("solve m.csv --discount 1 --out policy.csv").out
    assert ["goal", "-", "0", "-", "-"] in [line.split() for line in shown.splitlines()]
    assert pd.read_csv("policy.csv").action.fillna("").tolist() == ["go", ""]
    assert jaxq_command("solve m.csv --discount 1 --json").json["policy"] == [1, None]
    lake = jaxq_command("solve FrozenLake-v1").out.splitlines()[-16:]
    assert [line.split()[0] for line in lake if line.split()[1] == "-"] == "5 7 11 12 15".split()


def test_pandas_reads_the_ids_of_a_saved_policy(jaxq_command):
    Path("m.csv").write_text(HEADER + "1,1,2,1,0,0\n2,1,1,1,0,0\n2,2,2,1,1,0\n")
    jaxq_command("solve m.csv --discount 0.5 --out policy.csv")
    assert pd.read_csv("policy.csv").iloc[:, :3].to_numpy().tolist() == [[1, 1, 1], [2, 2, 2]]


def test_a_trap_is_shown_and_spoils_no_start_that_avoids_it(jaxq_command):
    rows = "a,go,,1,1,1,1\na,jump,pit,1,5,0,1\npit,go,pit,1,-1,0,0\n"
    Path("m.csv").write_text(HEADER.replace("\n", ",initial\n") + rows)
    out = jaxq_command("solve m.csv --discount 1").out
    assert "from the start: 1\nFrom 1 state, every policy risks paying for ever." in out
    assert out.splitlines()[-1].split() == ["pit", "go", "-inf", "-inf", "-"]


def test_a_horizon_with_final_rewards(jaxq_command):
    Path("final.csv").write_text("state,reward\nnew,10\n")
    line = "solve machine.csv --discount 1 --horizon 2 --final final.csv"
    found = jaxq_command(f"{line} --json --out policy.csv").json
    assert (found["values"], found["policy"]) == ([[11, 9], [8, 8]], [[0, 0], [0, 1]])
    saved = pd.read_csv("policy.csv")
    assert saved.iloc[3, :4].tolist() == [1, "worn", "repair", 8]
    assert "over 2 steps\nOptimal expected reward from the start: 11\n" in jaxq_command(line).out
    Path("final.csv").write_text("state,reward\nold,10\n")
    assert "final.csv: Line 2: the model has no state 'old'" in jaxq_command(line).err
    assert jaxq_command("solve machine.csv --final final.csv").status == 2


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("names", ["P=T R=pay", "P=T,R=pay", "P=T --names R=pay"])
def test_the_files_own_names_and_layout(jaxq_command, names):
    np.savez("m.npz", T=[[[0.8, 0.2], [1, 0]], [[0, 1], [1, 0]]], pay=[[0, -5], [-2, -5]])
    assert "which is which with --names" in jaxq_command("solve m.npz").err
    assumed = jaxq_command(f"solve m.npz --names {names}").err
    assert "give a --layout" in assumed
    assert "No discount was found, so 0.9 is used. Give --discount" in assumed
    told = jaxq_command(f"solve m.npz --names {names} --layout SAS --average-cost --json")
    assert (told.json["optimal_value"], told.err) == (pytest.approx(-5 / 6), "")
