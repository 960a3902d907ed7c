import ast
import graphlib
import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxq

ROOT = Path(__file__).parents[1]
BELOW = {
    "core": set(),
    "results": set(),
    "tables": set(),
    "mdps": {"tables"},
    "sa": set(),
    "migrations": {"sa", "qlearning"},
    "engine": {"results", "migrations"},
    "logs": {"tables", "mdps"},
    "qlearning": {"tables", "mdps", "logs", "sa"},
    "experience": {"tables", "mdps", "logs", "sa", "qlearning", "migrations", "engine", "results"},
    "judging": {"mdps", "sa", "qlearning", "results"},
    "theory": {"mdps", "sa", "qlearning", "judging", "engine", "results"},
}
TREES = {
    path.relative_to(ROOT).with_suffix("").parts: ast.parse(path.read_text("utf-8"))
    for path in sorted((ROOT / "jaxq").rglob("*.py"))
}
SHARED = {"_replace"}  # `Node` has it by this name, as a NamedTuple does


def test_importing_changes_no_option_starts_no_backend_and_loads_no_plots():
    script = """if True:
        import sys, jax
        before = dict(jax.config.values)
        import jaxq
        assert {name: jax.config.values[name] for name in before} == before
        assert not {"matplotlib", "gymnasium", "gymnax"} & set(sys.modules)
        jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
        assert jax.device_count("cpu") == 3
    """
    subprocess.run([sys.executable, "-c", script], check=True)


def imports(module):
    """Each module of jaxq that it imports, at any depth and for any purpose, and the name taken."""
    for node in ast.walk(TREES[module]):
        paths = []
        if isinstance(node, ast.Import):
            paths = [tuple(alias.name.split(".")) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            start = module[: -node.level] if node.level else ()
            start += tuple(node.module.split(".")) if node.module else ()
            paths = [(*start, alias.name) for alias in node.names]
        for path in (path for path in paths if path[0] == "jaxq"):
            candidates = path, (*path, "__init__"), path[:-1], (*path[:-1], "__init__")
            yield next(filter(TREES.__contains__, candidates)), path[-1]


@pytest.mark.parametrize("package", BELOW)
def test_imports_point_one_way(package):
    imported = {
        other[1] for module in TREES if module[1] == package for other, _ in imports(module)
    }
    assert imported <= BELOW[package] | {package, "core"}


@pytest.mark.parametrize("folder", sorted({module[:-1] for module in TREES}), ids=".".join)
def test_no_entries_of_a_folder_import_each_other_in_a_circle(folder):
    """An entry is a module, or a folder with all that it holds."""
    depth, order = len(folder), graphlib.TopologicalSorter()
    for module in (module for module in TREES if module[:depth] == folder):
        entries = {other[depth] for other, _ in imports(module) if other[:depth] == folder}
        order.add(module[depth], *entries - {module[depth]})
    order.prepare()


def defined(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield node.id if isinstance(node, ast.Name) else node.attr


def used(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            yield node.attr
        elif isinstance(node, ast.keyword) and node.arg:
            yield node.arg
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
            yield str(getattr(node.args[1], "value", ""))


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in SHARED


def test_no_folder_uses_the_private_names_of_another():
    owners = {}
    for module, tree in TREES.items():
        for name in defined(tree):
            owners.setdefault(name, set()).add(module[:-1])
    found = set()
    for module, tree in TREES.items():
        folder = module[:-1]
        names = [name for other, name in imports(module) if other[:-1] != folder]
        names += [name for name in used(tree) if folder not in owners.get(name, {folder})]
        found |= {f"{'.'.join(module)}: {name}" for name in names if is_private(name)}
    assert not found, "\n".join(sorted(found))


def test_no_module_has_a_private_name():
    assert not [module for module in TREES if any(map(is_private, module))]


def test_the_citation_has_the_version_of_the_package():
    assert f"\nversion: {jaxq.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def install(source, folder):
    """Install jaxq alone into a folder, with no network, and return its files by name."""
    alone = ["--no-deps", "--no-index", "--no-build-isolation", "--no-compile", "--no-cache-dir"]
    pip = [sys.executable, "-m", "pip", "install", "--quiet", *alone, "--target", folder, source]
    subprocess.run(pip, check=True)
    files = [*folder.glob("jaxq/**/*"), *folder.glob("bin/*"), *folder.glob("*/METADATA")]
    return {path.relative_to(folder): path.read_bytes() for path in files if path.is_file()}


@pytest.mark.slow
def test_a_wheel_and_a_git_url_install_the_same_files_which_work_away_from_the_clone(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    (wheel,) = tmp_path.glob("jaxq-*.whl")
    files = install(wheel, site := tmp_path / "from-wheel")
    assert Path("jaxq/py.typed") in files

    # A repository of its own holds the files as they are now, committed or not.
    repository = tmp_path / "jaxq.git"
    subprocess.run(["git", "init", "--quiet", "--bare", repository], check=True)
    git = ["git", "--git-dir", repository, "--work-tree", ROOT, "-c", "commit.gpgsign=false"]
    git += ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["add", "."], ["commit", "--quiet", "--message", "All"]):
        subprocess.run([*git, *command], cwd=ROOT, check=True)
    assert install(f"git+{repository.as_uri()}", tmp_path / "from-git") == files

    away = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    where = "import importlib.util; print(importlib.util.find_spec('jaxq').origin)"
    assert str(site).encode() in subprocess.check_output([sys.executable, "-c", where], **away)
    subprocess.run([site / "bin" / "jaxq", "demo"], check=True, **away)
    assert (tmp_path / "jaxq-demo.png").read_bytes().startswith(b"\x89PNG")
