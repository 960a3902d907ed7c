import importlib.machinery
import importlib.util
import re
import subprocess
from pathlib import Path

import nbformat
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
URL = "https://example.invalid/jaxq"


def code_cells(path):
    return [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]


@pytest.fixture
def install(monkeypatch, tmp_path):
    """Run the install cell with `SOURCE` filled in, and return what it would give to pip."""

    def run(source, found=None):
        asked = []
        cell = code_cells(NOTEBOOKS[0])[0].source.replace('SOURCE = ""', f"SOURCE = {source!r}")
        with monkeypatch.context() as patch:
            patch.chdir(tmp_path)
            patch.setattr(importlib.util, "find_spec", lambda name: found)
            patch.setattr(subprocess, "run", lambda command, check: asked.append(command[-1]))
            exec(cell, {})
        return asked

    return run


def test_three_valid_notebooks_share_an_install_cell_and_hold_no_outputs():
    assert len(NOTEBOOKS) == 3
    assert len({code_cells(path)[0].source for path in NOTEBOOKS}) == 1
    for path in NOTEBOOKS:
        nbformat.validate(nbformat.read(path, 4))
        assert not any(cell.outputs or cell.execution_count for cell in code_cells(path))


def test_install_takes_a_repository_or_a_wheel(install, tmp_path):
    wheel = tmp_path.resolve() / "jaxq-1-py3-none-any.whl"
    wheel.touch()
    assert install(wheel.name) == [str(wheel)]
    assert install(URL) == install(f"git+{URL}") == [f"git+{URL}"]
    assert install(f"{URL}.whl") == [f"{URL}.whl"]


@pytest.mark.parametrize("source", ["", "jaxq", "jaxq==1.0", "missing.whl"])
def test_install_never_asks_pypi_for_the_name(install, source):
    with pytest.raises(ValueError, match="Set SOURCE"):
        install(source)


def test_install_is_skipped_for_the_package_but_not_for_a_folder_of_its_name(install):
    assert install(URL, importlib.util.find_spec("jaxq")) == []
    assert install(URL, importlib.machinery.ModuleSpec("jaxq", None)) == [f"git+{URL}"]


def execute(number, folder):
    """Run a notebook whole, and return its text and how many pictures it drew."""
    import nbclient

    notebook = nbformat.read(NOTEBOOKS[number - 1], 4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": folder}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    text = "\n".join(x.get("text") or x.get("data", {}).get("text/plain", "") for x in outputs)
    assert "Warning" not in text
    return text, sum("image/png" in output.get("data", {}) for output in outputs)


def number(pattern, text):
    return float(re.search(pattern.replace("#", r"([\d.]+)"), text)[1])


@pytest.mark.slow
@pytest.mark.notebook
class TestWhole:
    @pytest.fixture(autouse=True)
    def inline_pictures(self, monkeypatch):
        monkeypatch.delenv("MPLBACKEND", raising=False)

    def test_divergence_and_optimism(self, tmp_path):
        text, pictures = execute(1, tmp_path)
        assert pictures == 5
        assert number("stable up to ε = #", text) == 0.2096
        assert number(r" 0\.05 .* #% \(", text) == 0
        assert number(r" 0\.5 .* #% \(", text) > 80

    def test_zap_and_zap_zero(self, tmp_path):
        text, pictures = execute(2, tmp_path)
        assert pictures == 4
        assert 0.5 < number("error is # times", text) < 2
        assert number("Zap: the largest error is #%", text) < 3

    def test_your_own_mdp(self, tmp_path):
        text, pictures = execute(3, tmp_path)
        assert pictures == 3
        assert "Raise the gain" in text
        assert number("gives up # of", text) < 0.5
