"""Files that a release wrote must open, and its checkpoints carry on, under either engine."""

import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from stored_learners import LEARNERS, run

import jaxq

DATA = Path(__file__).parent / "data"


def assert_unbroken(result, name):
    """The stored records are the release's own, of 60 steps in one call."""
    with np.load(DATA / "checkpoints-v1" / "unbroken.npz") as unbroken:
        wanted = unbroken[name]
    rounding = 0.01 if name == "bfloat16" else 1e-4
    np.testing.assert_allclose(result.records["theta"], wanted, atol=rounding * abs(wanted).max())


@pytest.mark.parametrize("name", LEARNERS)
def test_a_checkpoint_of_the_release_carries_on_under_each_engine_in_turn(name, tmp_path):
    shutil.copytree(DATA / "checkpoints-v1" / name.replace(" ", "-"), tmp_path, dirs_exist_ok=True)
    assert run(name, 20, checkpoint=tmp_path).seconds == 0
    faster = "xla" if name == "bfloat16" else "native"
    assert run(name, 33, checkpoint=tmp_path).engine == faster
    assert run(name, 47, checkpoint=tmp_path, engine="xla").engine == "xla"
    assert_unbroken(run(name, 60, checkpoint=tmp_path), name)


@pytest.mark.parametrize("name", LEARNERS)
def test_a_seed_draws_what_it_drew_in_the_release(name):
    assert_unbroken(run(name, 60), name)


def test_a_checkpoint_of_format_2_carries_on_to_the_same_bits(tmp_path):
    shutil.copytree(DATA / "checkpoint-v2", tmp_path / "stored")
    assert run("bfloat16", 20, checkpoint=tmp_path / "stored").seconds == 0
    assert_unbroken(run("bfloat16", 60, checkpoint=tmp_path / "stored"), "bfloat16")
    run("bfloat16", 20, checkpoint=tmp_path / "new")
    resumed = run("bfloat16", 60, checkpoint=tmp_path / "new")
    np.testing.assert_array_equal(resumed.theta, run("bfloat16", 60).theta)


@pytest.mark.parametrize("version", [1, 2])
def test_a_result_keeps_a_type_that_numpy_lacks(version, tmp_path):
    stored = jaxq.load_result(DATA / f"result-bfloat16-v{version}.npz")
    stored.save(tmp_path / "again.npz")
    for result in (stored, jaxq.load_result(tmp_path / "again.npz")):
        assert (result.records["third"].dtype, result.engine) == (jnp.bfloat16, "xla")
        assert result.records["third"].tolist() == [[171 / 512]] * 2


def test_the_format_is_1_wherever_that_can_hold_the_result(tmp_path):
    run("watkins", 5).save(tmp_path / "plain.npz")
    with np.load(tmp_path / "plain.npz") as file:
        assert file["format_version"] == 1
    assert jaxq.load_result(tmp_path / "plain.npz").engine == "native"
