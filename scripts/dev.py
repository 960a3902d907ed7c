"""Set up a virtual environment in the clone, and run the demo, the tests or the benchmark in it.

python3 scripts/dev.py demo
python3 scripts/dev.py test [pytest's arguments]
python3 scripts/dev.py benchmark [sections]
python3 scripts/dev.py lint

It needs only Python 3.11 or later. JAXQ_VENV moves the environment from .venv.
"""

from __future__ import annotations

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
FOLDER = Path(os.environ.get("JAXQ_VENV") or ROOT / ".venv").resolve()
PROJECT = ["-e", str(ROOT)]
# gymnax caps Gymnasium below 1.4 and JAX below 0.12, yet runs with the later ones.
GYMNAX = ["--no-deps", "gymnax>=1.0"]
TASKS = {  # what to install, and what to run
    "demo": ([PROJECT], [["-m", "jaxq", "demo"]]),
    "test": (
        [["-e", f"{ROOT}[test]"], GYMNAX],
        [["-m", "pytest", "-q", "-n", "auto", "--dist", "worksteal"]],
    ),
    "benchmark": ([["-e", f"{ROOT}[benchmark]"], GYMNAX], [["scripts/benchmark.py"]]),
    "lint": (
        [PROJECT, ["mypy~=2.5.0", "ruff~=0.17.8"]],
        [["-m", "ruff", "check"], ["-m", "ruff", "format", "--check"], ["-m", "mypy"]],
    ),
}


def prepared(task: str) -> Path:
    """The environment's Python, with all that the task needs installed."""
    python = FOLDER / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    wanted = (ROOT / "pyproject.toml").read_text(encoding="utf-8") + repr(TASKS[task][0])
    stamp = FOLDER / f"installed-for-{task}"
    if python.exists() and stamp.exists() and stamp.read_text(encoding="utf-8") == wanted:
        return python
    print(f"Installing into {FOLDER}; this takes a minute, once.", file=sys.stderr, flush=True)
    if not any(FOLDER.glob("installed-for-*")):
        venv.create(FOLDER, with_pip=True, symlinks=os.name != "nt")
    for packages in TASKS[task][0]:
        pip = ["-m", "pip", "install", "--quiet", "--no-compile", "--disable-pip-version-check"]
        subprocess.run([python, *pip, *packages], check=True)
    stamp.write_text(wanted, encoding="utf-8")
    return python


def main(arguments: list[str]) -> int | str:
    if sys.version_info < (3, 11):  # noqa: UP036
        return f"jaxq needs Python 3.11 or later, and this is {sys.version.split()[0]}."
    if not arguments or arguments[0] not in TASKS:
        return __doc__
    task, *extra = arguments
    if os.environ.pop("PYTHONDONTWRITEBYTECODE", None):
        # Else each process would compile JAX afresh. The bytecode stays out of the source tree.
        os.environ.setdefault("PYTHONPYCACHEPREFIX", str(FOLDER / "bytecode"))
    try:
        python = prepared(task)
        for command in TASKS[task][1]:
            subprocess.run([python, *command, *extra], cwd=ROOT, check=True)
    except subprocess.CalledProcessError as error:
        return error.returncode
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
