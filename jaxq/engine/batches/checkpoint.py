"""A folder of checkpoints: one file for each wave, whole in itself and replaced atomically."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import json
import time
from pathlib import Path

import jax
import numpy as np

from jaxq import migrations
from jaxq.core.digests import digest
from jaxq.core.types import Json, Tree
from jaxq.core.warn import warn
from jaxq.engine.batches.wave import Wave
from jaxq.results import archive

FORMAT = archive.NEWEST_FORMATS["checkpoint"]
INTERVAL_SECONDS = 10.0
WRITING_SHARE = 0.05

_DIFFERENCES = {
    "values": "the learner, the model or a swept value differs",
    "behaviour": "a function in the learner or the recording differs",
    "x64": "jax_enable_x64 differs",
}
_KEPT = "Nothing was changed. Use another folder, or delete this one to start again."


class Checkpoint:
    """The checkpoints of one `experiment`, a JSON description of all but its number of steps.

    Attributes:
        wave_size: the runs in each of the folder's waves, or None if it has none yet.
    """

    def __init__(
        self, folder: Path, experiment: Json, steps: int, times: np.ndarray, learners: list[Tree]
    ) -> None:
        self._learners = learners
        self._is_ours = functools.cache(
            lambda text: migrations.is_digest_of(json.loads(text), learners)
        )
        self.folder, self.experiment, self.steps, self.times = folder, experiment, steps, times
        self.wave_size: int | None = None
        self._saved: dict[Path, int] = {}
        self._due = time.monotonic() + INTERVAL_SECONDS
        for path in sorted(folder.glob("wave-*.npz")):  # all are checked before any is changed
            metadata, _ = self._read(path)
            self.wave_size, self._saved[path] = metadata["wave_size"], metadata["done"]

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def restore(self, wave: Wave) -> bool:
        """Take the wave up from its file, if it has one."""
        path = self._path(wave)
        if path not in self._saved:
            return False
        metadata, arrays = self._read(path)
        states, kinds = archive.under("state", arrays), wave.program.state
        states = migrations.restored(states, kinds, "checkpoint", metadata["format"])
        wanted = {name: ((len(wave.lanes), *x.shape), x.dtype) for name, x in kinds.items()}
        if wanted != {name: (x.shape, x.dtype) for name, x in states.items()}:
            raise ValueError(f"{path} holds the states of another learner. {_KEPT}")
        columns = np.searchsorted(
            arrays["record_steps"], self.times[self.times <= metadata["done"]]
        )
        for name, records in archive.under("records", arrays).items():
            wave.output.records[name][wave.rows, : len(columns)] = records[:, columns]
        wave.begin(metadata["done"], states)
        return True

    def save(self, wave: Wave) -> None:
        path, began = self._path(wave), time.monotonic()
        if self._saved.get(path, 0) == wave.done:
            return
        times = self.times[self.times <= wave.done]
        records = {name: x[wave.rows, : len(times)] for name, x in wave.output.records.items()}
        states = migrations.stored(wave.states())
        arrays = archive.prefixed("state", states) | archive.prefixed("records", records)
        metadata = {
            "experiment": self.experiment,
            "versions": archive.library_versions(),
            "source": _source_digest(),
            "wave_size": self.wave_size,
            "file": path.name,
            "done": int(wave.done),
        }
        for draft in self.folder.glob(f".{path.name}.*.part"):  # left by a killed process
            draft.unlink()
        try:
            archive.write(path, "checkpoint", metadata, arrays | {"record_steps": times}, FORMAT)
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot write the checkpoint {path} ({error.strerror or error}). The last good "
                "one is untouched: mend the cause and make the same call again.",
            ) from error
        self._saved[path], now = wave.done, time.monotonic()
        self._due = now + max(INTERVAL_SECONDS, (now - began) / WRITING_SHARE)

    def _path(self, wave: Wave) -> Path:
        return self.folder / f"wave-{wave.program.family.members[0]}-{wave.lanes.start}.npz"

    def _read(self, path: Path) -> tuple[Json, dict[str, np.ndarray]]:
        try:
            metadata, arrays = archive.read(path, "checkpoint")
            with archive.decoding(path, "checkpoint"):
                if metadata["file"] != path.name:
                    raise ValueError(f"it was written as {metadata['file']}")
                obstacle = self._obstacle(metadata, arrays["record_steps"])
        except ValueError as error:
            raise ValueError(
                f"{str(error).rstrip('.')}. Nothing was changed. Delete that file to redo its runs."
            ) from error
        if obstacle:
            raise ValueError(f"The checkpoint in {self.folder} {obstacle}. {_KEPT}")
        return metadata, arrays

    def _obstacle(self, metadata: Json, recorded: np.ndarray) -> str | None:
        """Why this call cannot carry on from a file, if it cannot."""
        stored, done = metadata["experiment"], metadata["done"]
        # What a step computes can be compared only between the same code and libraries.
        made_by = metadata["versions"], metadata["source"]
        comparable = made_by == (archive.library_versions(), _source_digest())
        if metadata["format"] < FORMAT and self._is_ours(json.dumps(stored)):
            stored = stored | {"values": self.experiment["values"]}
        for name, value in self.experiment.items():
            if stored.get(name) != value and (comparable or name != "behaviour"):
                difference = _DIFFERENCES.get(
                    name, f"it has {name}={stored.get(name)}, not {value}"
                )
                return f"is of a different experiment: {difference}"
        if done > self.steps:
            return f"is already {done:,} steps along, past the {self.steps:,} asked for"
        if not np.isin(self.times[self.times <= done], recorded).all():
            return "was recorded at other steps"
        return None


def as_begun(folder: Path, learners: list[Tree]) -> list[Tree]:
    """The learners, with their former defaults if the folder's runs were begun under those."""
    stored = _stored(folder)
    if not stored or (stored["format"] == FORMAT and _is_of(stored, learners)):
        return learners
    for former, differs in migrations.editions(learners):
        if _is_of(stored, former):
            if differs:
                warn(
                    f"The runs in {folder} were begun under earlier defaults, and carry on with "
                    "those. Read their Q from the result, since θ may mean something else to "
                    "today's learner."
                )
            return former
    return learners


def holds(folder: Path, learners: list[Tree]) -> bool:
    """Whether the folder's runs are those of these learners."""
    return bool(stored := _stored(folder)) and _is_of(stored, learners)


def _is_of(metadata: Json, learners: list[Tree]) -> bool:
    if metadata["format"] < FORMAT:
        return migrations.is_digest_of(metadata["experiment"], learners)
    return metadata["experiment"]["values"] == digest(learners)


def stored_runs(folder: Path) -> int | None:
    """The runs of the experiment in a folder; None if it has no checkpoint that can be read."""
    return _stored(folder).get("experiment", {}).get("runs")


def _stored(folder: Path) -> Json:
    """The metadata of its first file. One that is damaged is reported when it is taken up."""
    with contextlib.suppress(ValueError, KeyError, AttributeError, OSError):
        metadata = archive.read(min(folder.glob("wave-*.npz")), "checkpoint")[0]
        if {"values", "learners"} & metadata["experiment"].keys():
            return metadata
    return {}


@functools.cache
def _source_digest() -> str:
    """Of jaxq's own code, since an install from a repository can change under one version."""
    files = sorted(Path(__file__).parents[2].rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()


def claim(folder: Path) -> contextlib.AbstractContextManager[object]:
    """Create the folder and hold it against other processes, until the block ends or this dies."""
    import filelock

    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"checkpoint must name a folder, but {folder} is a file.")
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / f"host-{jax.process_index()}.lock")
    try:
        return lock.acquire(blocking=False)
    except filelock.Timeout:
        raise RuntimeError(
            f"The checkpoint folder {folder} is in use by another process. Wait for it to end, "
            "or use another folder."
        ) from None
