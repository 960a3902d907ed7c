import errno
import os
import shutil
import signal
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from walks import Walk

import jaxq
from jaxq.engine.batches import checkpoint, wave
from jaxq.engine.loops import hardware


def sweep(folder, steps=200, drift=(0.0, 1.0), runs=3, **options):
    options = {"record": jaxq.Record("theta", every=30)} | options
    return jaxq.sweep(Walk, {"drift": drift}, steps=steps, runs=runs, checkpoint=folder, **options)


def assert_same(result, expected):
    np.testing.assert_equal((result.final, result.records), (expected.final, expected.records))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.npz")}


@pytest.mark.parametrize("fitting", [100, 2])
def test_more_steps_extend_it_and_the_same_call_repeats_nothing(tmp_path, monkeypatch, fitting):
    unbroken = sweep(None)
    monkeypatch.setattr(hardware.Hardware, "wave", lambda *_: fitting)
    sweep(tmp_path, steps=77)
    monkeypatch.undo()  # it carries on where more runs fit, too
    assert_same(sweep(tmp_path), unbroken)
    again = sweep(tmp_path)
    assert_same(again, unbroken)
    assert again.seconds == 0


def test_a_learner_with_every_kind_of_state_resumes_to_the_same_bits(tmp_path):
    mdp = jaxq.MDP([[[0.5, 0.5]], [[1, 0]]], [[1.0], [2.0]], time_limit=3)
    learner = jaxq.q_learning(mdp, rule=jaxq.Zap(block=7), average_from=10)
    jaxq.run(learner, steps=45, runs=2, checkpoint=tmp_path)
    resumed = jaxq.run(learner, steps=100, runs=2, checkpoint=tmp_path)
    assert_same(resumed, jaxq.run(learner, steps=100, runs=2))


def test_a_checkpoint_of_format_1_carries_on(tmp_path):
    """It holds 5 steps of θₙ = 2 − 2(1 − α/2)ⁿ, with α = 0.1."""
    shutil.copytree(Path(__file__).parent / "data" / "checkpoint-v1", tmp_path, dirs_exist_ok=True)
    mdp = jaxq.MDP([[[1.0]]], [[1.0]], discount=0.5)
    learner = jaxq.q_learning(mdp, rule=jaxq.Watkins(0.1))
    options = {"runs": 2, "record": jaxq.Record("theta", every=5), "checkpoint": tmp_path}
    assert jaxq.run(learner, steps=5, **options).seconds == 0
    theta = jaxq.run(learner, steps=10, **options).records["theta"]
    np.testing.assert_allclose(theta[1, :, 0], 2 - 2 * 0.95 ** np.array([5, 10]), rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed=0, not 1"),
        ({"runs": 4}, "runs=3, not 4"),
        ({"drift": (0.0, 2.0)}, "a swept value differs"),
        ({"steps": 100}, "already 200 steps along"),
        ({"record": None}, "record="),
        ({"record": jaxq.Record("theta", every=7)}, "recorded at other steps"),
        ({"record": jaxq.Record(theta=lambda s: -s.theta, every=30)}, "a function"),
    ],
)
def test_another_experiment_is_refused_and_changes_nothing(tmp_path, change, message):
    sweep(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=message):
        sweep(tmp_path, **change)
    assert contents(tmp_path) == before


def test_a_damaged_checkpoint_is_refused_and_left(tmp_path):
    sweep(tmp_path, steps=50)
    (path,) = tmp_path.glob("*.npz")
    whole = path.read_bytes()
    inside = whole.index(b"state/theta.npy") + 170
    for damaged in (b"", whole[:-30], whole[:inside] + b"\x55\x55" + whole[inside + 2 :]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=r"damaged.*Nothing was changed"):
            sweep(tmp_path)
        assert path.read_bytes() == damaged


def test_a_folder_in_use_is_refused_until_its_holder_dies(tmp_path, python):
    script = """
        import sys, time, filelock
        with filelock.FileLock(sys.argv[1] + "/host-0.lock"):
            print("held", flush=True)
            time.sleep(600)
    """
    holder = python(script, tmp_path)
    assert holder.stdout.readline() == "held\n"
    with pytest.raises(RuntimeError, match="in use by another process"):
        sweep(tmp_path)
    assert not contents(tmp_path)
    holder.kill()
    holder.wait()
    assert_same(sweep(tmp_path), sweep(None))


def test_a_full_disk_leaves_the_last_good_checkpoint(tmp_path, monkeypatch):
    def fill(file, **_):
        file.write(b"PK half an archive")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    sweep(tmp_path, steps=50)
    before = contents(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", fill)
        with pytest.raises(OSError, match=r"No space left.*last good one"):
            sweep(tmp_path)
    assert contents(tmp_path) == before
    assert not list(tmp_path.glob(".*.part"))
    assert_same(sweep(tmp_path), sweep(None))


def test_slow_writes_are_spaced_to_a_twentieth_of_the_time(tmp_path, monkeypatch):
    clock, writes, write = [0.0], [], checkpoint.archive.write
    advance = wave.Wave.advance

    def one_second_round(self, end, each):
        clock[0] += 1
        advance(self, self.done + 1, each)

    def slow_write(*arguments):
        writes.append(clock[0])
        clock[0] += 2 * (len(writes) > 1)
        write(*arguments)

    monkeypatch.setattr(checkpoint, "time", type("Clock", (), {"monotonic": lambda: clock[0]}))
    monkeypatch.setattr(wave.Wave, "advance", one_second_round)
    monkeypatch.setattr(checkpoint.archive, "write", slow_write)
    sweep(tmp_path, steps=70)
    assert writes == [10, 20, 62, 74]


def test_ctrl_c_keeps_the_work_so_far(tmp_path, monkeypatch):
    advance = wave.Wave.advance

    def interrupted(self, end, each):
        if end > 1:
            signal.raise_signal(signal.SIGINT)
        advance(self, end, each)

    with monkeypatch.context() as patch:
        patch.setattr(wave.Wave, "advance", interrupted)
        with pytest.raises(jaxq.Interrupted) as stopped:
            sweep(tmp_path)
    partial = stopped.value.result
    done = partial.steps_done[0, 0]
    assert 1 < done < 200
    assert "interrupted" in str(partial)
    np.testing.assert_array_equal(partial.theta, sweep(None, steps=done).theta)
    assert np.isnan(partial.records["theta"][:, :, partial.record_steps > done]).all()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert_same(sweep(tmp_path), sweep(None))


def test_a_state_may_hold_keys(tmp_path):
    class Keyed:
        def init(self, key):
            return {"key": key}

        def step(self, state, key):
            return {"key": jax.random.split(state["key"])[0]}, None

    jaxq.run(Keyed(), steps=2, checkpoint=tmp_path)
    assert_same(jaxq.run(Keyed(), steps=5, checkpoint=tmp_path), jaxq.run(Keyed(), steps=5))


VICTIM = """
    import os, sys, time
    import jaxq
    from jaxq.engine.batches import checkpoint
    from jaxq.engine.batches import driver

    checkpoint.INTERVAL_SECONDS, checkpoint.WRITING_SHARE, driver.ROUND_SECONDS = 0, 1e9, 0.002
    sync = os.fsync

    def slow_sync(descriptor):  # so that a good share of the kills land inside a write
        print("writing", flush=True)
        time.sleep(0.01)
        sync(descriptor)

    os.fsync = slow_sync
    learner = jaxq.q_learning(jaxq.mdps.garnet(3, 2, 2))
    jaxq.run(learner, steps=50_000_000, runs=4, record="theta", checkpoint=sys.argv[1])
"""


@pytest.mark.slow
def test_sigkill_at_twenty_random_moments_loses_nothing(tmp_path, python):
    folder, rng, drafts, progress = tmp_path / "run", np.random.default_rng(0), 0, [0]
    for attempt in range(20):
        victim = python(VICTIM, folder)
        for _ in range(rng.integers(2, 6)):
            assert victim.stdout.readline() == "writing\n"
        time.sleep(rng.uniform(0, 0.03) * (attempt % 2))
        victim.kill()
        victim.wait()
        drafts += bool(list(folder.glob(".*.part")))
        with np.load(folder / "wave-0-0.npz") as file:
            progress.append(file["state/visits"][0].sum())
    assert drafts >= 3
    assert (np.diff(progress) > 0).all()
    learner = jaxq.q_learning(jaxq.mdps.garnet(3, 2, 2))
    options = {"steps": 50_000_000, "runs": 4, "record": "theta"}
    assert_same(jaxq.run(learner, checkpoint=folder, **options), jaxq.run(learner, **options))
    assert not list(folder.glob(".*.part"))
