"""Remedies, worded for Python and as flags."""

import ast
import contextlib
import functools
import inspect
import io
import re
from pathlib import Path

import pytest

import jaxq
from jaxq.cli import main
from jaxq.cli.flags import in_flags
from jaxq.core import remedies
from jaxq.core.remedies import Command, Default, EitherPolicy, Option, See, Supply, Use
from jaxq.results.verdict import Verdict

KINDS = {kind.__name__: kind for kind in remedies.Remedy.__subclasses__()}
ROLES = {"q": jaxq.QFunction, "policy": jaxq.Policy, "target": jaxq.Target, "rule": jaxq.Rule}
COMMANDS = ("solve", "learn", "fit", "diagnose")
TAKING_OPTIONS = (jaxq.q_learning, jaxq.mdps.load, jaxq.Watkins)


def written():
    """Each remedy in the package. What is computed, which only a value may be, becomes 1."""

    def value(node):
        return ast.literal_eval(node) if isinstance(node, ast.Constant | ast.Tuple) else 1

    for path in sorted(Path(jaxq.__file__).parent.rglob("*.py")):
        if "core.remedies" not in (text := path.read_text("utf-8")):
            continue
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Call) and (kind := KINDS.get(ast.unparse(node.func))):
                named = {x.arg: str(value(x.value)) for x in node.keywords if x.arg}
                if node.args or named:
                    yield kind(*map(value, node.args), **named)


@functools.cache
def helps():
    with contextlib.redirect_stdout(io.StringIO()) as out:
        for command in COMMANDS:
            main([command, "--help"])
    return out.getvalue()


def exists(remedy):
    """Whether Python and the command line both have all that it names."""
    python, flags = remedies.in_python(remedy), in_flags(remedy)
    parts = remedy.parts.items() if isinstance(remedy, Use) else []
    if isinstance(remedy, EitherPolicy):
        parts = [("policy", remedy.one), ("policy", remedy.other)]
    arguments = {name for each in TAKING_OPTIONS for name in inspect.signature(each).parameters}
    paths = [path.split(".") for path in re.findall(r"jaxq\.([\w.]*\w)", python)]
    return (
        all(issubclass(getattr(jaxq, name, object), ROLES[role]) for role, name in parts)
        and all(functools.reduce(lambda x, y: getattr(x, y, None), path, jaxq) for path in paths)
        and (bool(remedy.python) or isinstance(remedy, Command) or _named(remedy) <= arguments)
        and set(re.findall(r"--[\w-]+", flags)) <= set(re.findall(r"--[\w-]+", helps()))
        and set(re.findall(r"`jaxq (\w+)`", flags)) <= set(COMMANDS)
    )


def _named(remedy):
    return {remedy.name} if hasattr(remedy, "name") else set()


def test_every_remedy_in_the_package_names_what_exists():
    found = set(written())
    assert {type(remedy) for remedy in found} == set(KINDS.values())
    assert [remedy for remedy in found if not exists(remedy)] == []


@pytest.mark.parametrize(
    "remedy",
    [
        Use(rule="Zapp"),
        Use(target="Zap"),
        EitherPolicy("Gibbs", "Tamed"),
        Option("average_form", 5),
        Option("theta0"),
        Supply("gamma"),
        Command("fitt", python="jaxq.fit"),
        Command("diagnose"),
        See("result.table()", ("jason",)),
    ],
    ids=repr,
)
def test_a_misspelt_one_would_be_found(remedy):
    assert not exists(remedy)


@pytest.mark.parametrize(
    ("remedy", "python", "flags"),
    [
        (Use(rule="ZapZero"), "rule=jaxq.ZapZero()", "--algorithm zap-zero"),
        (Use(rule="GQ"), "rule=jaxq.GQ()", "--algorithm greedy-gq"),
        (Use(rule="Watkins"), "rule=jaxq.Watkins()", "--algorithm watkins"),
        (
            Use(target="Greedy", rule="Zap"),
            "target=jaxq.Greedy() with rule=jaxq.Zap()",
            "--algorithm zap",
        ),
        (Use(target="Greedy", python="no trace"), "no trace", "--algorithm watkins"),
        (Use(rule="RobbinsMonro"), "rule=jaxq.RobbinsMonro()", "rule=jaxq.RobbinsMonro()"),
        (Use(policy="Oblivious"), "policy=jaxq.Oblivious()", "--policy uniform"),
        (Use(q="Tabular"), "q=jaxq.Tabular()", "a table (no --features or --hidden)"),
        (
            EitherPolicy("EpsilonGreedy", "TamedGibbs"),
            "EpsilonGreedy or TamedGibbs",
            "--policy epsilon-greedy or tamed-gibbs",
        ),
        (Option("sheet"), "`sheet`", "--sheet"),
        (Option("average_from", 500), "average_from=500", "--average-from 500"),
        (Supply("discount"), "Pass `discount`", "Give --discount"),
        (
            Default("step_size"),
            "the default step size",
            "the default step size (no --gain or --power)",
        ),
        (Command("fit"), "jaxq.fit", "`jaxq fit`"),
        (See("f()", ("all", "out", "json")), "see f()", "add --all, --out or --json"),
    ],
    ids=repr,
)
def test_each_reader_gets_their_own_wording(remedy, python, flags):
    with remedies.worded(in_flags):
        assert f"{remedy}" == flags
    assert f"{remedy}" == python


def test_a_renamed_argument_keeps_its_flag():
    with remedies.renamed(Option("names"), "columns"):
        assert f"{Option('names')} {Option('sheet')}" == "`columns` `sheet`"
    with remedies.worded(in_flags), remedies.renamed(Option("names"), "columns"):
        assert f"{Option('names')}" == "--names"


def test_a_verdict_is_stored_in_python_though_a_command_saves_it():
    verdict = Verdict(
        "cause", "it is bad", ("of ", Option("sheet")), ("more, or ", Use(rule="Zap"))
    )
    with remedies.worded(in_flags):
        assert verdict.sentence().endswith("because of --sheet; try more, or --algorithm zap.")
        stored = verdict.stored()
    assert stored == ["cause", "it is bad", "of `sheet`", ["more, or ", "rule=jaxq.Zap()"]]


@pytest.mark.parametrize(
    "path",
    sorted((Path(__file__).parents[1] / "migrations/data/results-2").glob("*.npz")),
    ids=lambda path: path.stem,
)
def test_the_verdicts_of_an_earlier_release_print_as_they_did(path):
    assert str(jaxq.load_result(path)) == path.with_suffix(".txt").read_text("utf-8").rstrip("\n")
