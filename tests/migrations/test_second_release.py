"""What 34f47d7 stored must open and carry on, and a seed must give the θ that it gave there."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import second_release as calls
import stored_learners

import jaxq
from jaxq.cli import main

DATA = Path(__file__).parent / "data"
QUICK = {"sweep", "episodes", "adam", "own-zap", "log-prices", "former-zap", "own-memories"}
NAMES = [*calls.CHECKPOINTS, "sweep", "episodes"]
CORRECTED = {"adafactor"}  # it scales each array of a network by that array's own size
# Zap's solve for two tiny networks magnifies rounding, which differs between versions of JAX.
COARSER = {"bfloat16": 0.01, "log-prices": 1e-3}


def assert_as_released(theta, path, name):
    with np.load(DATA / path) as stored:
        wanted = stored[name]
    rounding = COARSER.get(name, 2e-4)
    np.testing.assert_allclose(theta, wanted, atol=rounding * abs(wanted).max())


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=() if x in QUICK else pytest.mark.slow) for x in NAMES]
)
def test_a_checkpoint_carries_on_and_a_fresh_run_agrees(name, tmp_path):
    shutil.copytree(DATA / "checkpoints-3" / name, tmp_path, dirs_exist_ok=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*earlier defaults")
        warnings.filterwarnings("ignore", ".*had not ended")
        if name in QUICK:  # by way of today's format
            calls.run(name, 30, checkpoint=tmp_path)
        carried = calls.run(name, 120, checkpoint=tmp_path)
    assert_as_released(carried.theta, "checkpoints-3/unbroken.npz", name)
    if name not in CORRECTED:
        assert_as_released(calls.run(name, 120).theta, "checkpoints-3/unbroken.npz", name)


@pytest.mark.parametrize("name", ["former-zap", "former-nu", "former-scale"])
def test_a_checkpoint_that_both_releases_wrote_keeps_its_first_defaults(name, tmp_path):
    shutil.copytree(DATA / "checkpoints-3" / f"carried-{name}", tmp_path, dirs_exist_ok=True)
    with pytest.warns(UserWarning, match="begun under earlier defaults"):
        result = stored_learners.run(name, 300, checkpoint=tmp_path)
    with np.load(DATA.parents[1] / "engine" / "data" / "checkpoints-v1" / f"{name}.npz") as first:
        np.testing.assert_allclose(result.theta, first["theta"], rtol=1e-3)


@pytest.mark.parametrize(("stored", "asked"), [("former-zap", "zap-matrices"), ("adam", "network")])
def test_a_checkpoint_is_not_taken_for_another_learners(stored, asked, tmp_path):
    shutil.copytree(DATA / "checkpoints-3" / stored, tmp_path, dirs_exist_ok=True)
    with pytest.raises(ValueError, match="the learner, the model or a swept value differs"):
        calls.run(asked, 60, checkpoint=tmp_path)


def test_the_command_line_carries_on_from_its_own_checkpoint(tmp_path):
    shutil.copytree(DATA / "checkpoints-3" / "command-line", tmp_path, dirs_exist_ok=True)
    command = "learn FrozenLake-v1 --algorithm zap-zero --steps 300 --runs 2 --checkpoint"
    assert main([*command.split(), str(tmp_path)]) == 0
    with np.load(tmp_path / "wave-0-0.npz") as file:
        assert file["state/visits"].sum(1).tolist() == [300, 300]


@pytest.mark.parametrize("name", calls.AGENTS)
def test_an_agent_carries_on_and_does_so_again_from_todays_format(name, tmp_path):
    agent = calls.loaded(name, DATA / "agents-1" / f"{name}.npz")
    assert_as_released(agent.theta, "agents-1/carried-on.npz", f"{name} before")
    agent.save(tmp_path / "again.npz")
    agent = calls.loaded(name, tmp_path / "again.npz")
    agent.train(steps=100)
    assert_as_released(agent.theta, "agents-1/carried-on.npz", name)


@pytest.mark.parametrize("path", sorted((DATA / "results-2").glob("*.npz")), ids=lambda x: x.stem)
def test_a_result_opens_and_prints_as_it_did(path):
    result = jaxq.load_result(path)
    assert f"{result}\n" == path.with_suffix(".txt").read_text("utf-8")
    assert_as_released(result.theta, "checkpoints-3/unbroken.npz", path.stem)
