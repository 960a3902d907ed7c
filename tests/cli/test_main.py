"""Help, errors and the entry point."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxq
from jaxq.qlearning.recipes import NAMES

ENDLESS = "--steps 2e9 --runs 1000"  # a mistake has to be caught before this starts


@pytest.mark.parametrize("command", ["", "solve", "learn", "diagnose", "demo"])
def test_help_has_examples(jaxq_command, command):
    status, out, err = jaxq_command(f"{command} --help")
    assert (status, err) == (0, "")
    assert f"examples:\n  jaxq {command}" in out


def test_help_lists_every_algorithm(jaxq_command):
    listed = {line.split()[0] for line in jaxq_command("learn --help").out.splitlines() if line}
    assert listed >= set(NAMES)


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("", 2, "COMMAND"),
        ("slove baird", 2, "slove"),
        ("solve", 2, "MODEL"),
        ("solve baird --discount 1.5", 2, "at most 1"),
        ("solve baird --discount nan", 2, "'nan'"),
        ("solve baird --discount 1", 1, "unbounded"),
        ("solve baird --average-cost --discount 0.5", 2, "no discount"),
        ("solve baird --gym a=1", 2, "Gymnasium id"),
        ("solve biard", 1, "Did you mean baird?"),
        ("solve frozenlake", 1, "Did you mean FrozenLake-v1?"),
        ("solve machin.csv --json", 1, "Did you mean machine.csv?"),
        ("solve .", 1, "not a file"),
        ("solve bad.csv", 1, "Line 2"),
        ("solve machine.csv --encoding klingon", 1, "klingon"),
        ("solve CartPole-v1", 1, "no transition table"),
        ("solve Nothing-v0", 1, "cannot make"),
        ("solve FrozenLake-v1 --gym map_name=9x9", 1, "9x9"),
        ("solve Taxi-v4 --gym fickle_passenger=true", 1, "fickle"),
        ("solve garnet-2-2-5", 1, "only 2 states"),
        ("solve machine.csv --out ./machine.csv", 2, "overwrite the input"),
        ("learn baird --algorithm zapp", 2, "did you mean zap?"),
        ("learn baird --algorithm q-learning", 2, "did you mean watkins?"),
        ("solve baird --gamma=0.9", 2, "(did you mean --discount?). See `jaxq solve --help`"),
        ("learn baird --steps 0", 2, "whole number"),
        ("learn baird --steps 1.5", 2, "whole number"),
        ("learn baird --steps 1e99", 2, "whole number"),
        ("learn baird --runs nan", 2, "whole number"),
        ("learn baird --epsilon 0.1 2", 2, "'2'"),
        ("learn baird --epsilon 0,1", 2, "decimal point"),
        ("learn baird --epsilon 0.1 --policy uniform", 2, "no epsilon"),
        ("learn baird --kappa 5", 2, "--policy gibbs"),
        ("learn baird --algorithm convex --epsilon 0.1", 2, "no --epsilon"),
        ("learn six-state --features own", 2, "no features"),
        ("learn six-state --features machine.csv", 1, "numpy.save"),
        ("learn six-state --features objects.npy", 1, "numpy.save"),
        ("learn six-state --features nothing.npy", 1, "nothing.npy"),
        ("learn baird --discount 1", 1, "--algorithm average-cost"),
        ("learn Taxi-v4 --algorithm zap-lambda", 1, "give --steps"),
        ("learn garnet-10000-2-2 --algorithm zap-lambda", 1, "zap-zero"),
        (f"learn baird {ENDLESS} --out nowhere/r.npz", 1, "no folder"),
        (f"learn baird {ENDLESS} --out .", 2, "is a folder"),
        (f"learn baird {ENDLESS} --out r.csv", 2, ".npz"),
        (f"learn baird {ENDLESS} --plot p.doc", 2, ".png"),
        (
            f"learn baird {ENDLESS} --plot p.png --epsilon {' '.join(f'.{i}1' for i in range(30))}",
            2,
            "at most 24",
        ),
        (f"learn baird {ENDLESS} --checkpoint machine.csv", 2, "is a file"),
        (f"learn baird {ENDLESS} --checkpoint . --out wave-0-0.npz", 2, "the checkpoint"),
        ("diagnose baird --algorithm convex", 2, "linear program"),
        ("demo --plot nowhere/p.png", 1, "no folder"),
    ],
)
def test_an_error_is_one_line_that_names_the_cause(jaxq_command, line, status, cause):
    Path("bad.csv").write_text("state,action,next_state,probability,cost\n0,0,0,often,1\n")
    np.save("objects.npy", np.array([{}]))
    outcome = jaxq_command(line)
    assert (outcome.status, outcome.out) == (status, "")
    assert outcome.err.startswith("jaxq: error: ")
    assert outcome.err.count("\n") == 1
    assert cause in outcome.err
    assert sorted(os.listdir()) == ["bad.csv", "machine.csv", "objects.npy"]


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_the_model_is_not_overwritten_under_another_name(jaxq_command, link):
    jaxq.mdps.save(jaxq.mdps.baird(), "model.npz")
    link("model.npz", "alias.npz")
    assert "overwrite the input" in jaxq_command("learn model.npz --out alias.npz").err
    assert jaxq.mdps.load("model.npz").num_states == 7


def test_an_unforeseen_error_shows_its_traceback_only_on_request(jaxq_command, monkeypatch):
    monkeypatch.setattr(jaxq.mdps, "solve", lambda mdp: print("noise") or {}["key"])
    status, out, err = jaxq_command("solve baird --json")
    assert (status, out) == (1, "")
    assert err.endswith("KeyError('key'). Add --traceback to see where.\n")
    with pytest.raises(KeyError):
        jaxq_command("solve baird --traceback")


def test_the_module_runs_on_a_console_without_greek(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "jaxq", "diagnose", "six-state"],
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
        cwd=Path(jaxq.__file__).parent.parent,
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert "proved to converge" in done.stdout


def test_remedies_are_options_in_a_command_alone_and_a_users_text_is_kept(jaxq_command):
    Path("odd.csv").write_text("state,action,`sheet`,probability,cost\na,b,a,1,0\n")
    error = jaxq_command("solve odd.csv").err
    assert "'`sheet`'" in error
    assert "which with --names" in error
    with pytest.raises(ValueError, match="which with `names`"):
        jaxq.mdps.load("odd.csv")
