"""The commands' arguments and their help."""

from __future__ import annotations

import argparse
import decimal
import difflib
import json
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from jaxq.core.checks import MAX_STEPS
from jaxq.core.types import Json
from jaxq.core.version import __version__
from jaxq.qlearning.recipes import CONVEX, METHODS, NAMES

POLICIES = {
    "uniform": "every allowed action equally often",
    "epsilon-greedy": "the action with the best Q, except when exploring",
    "gibbs": "a softmax of Q, except when exploring",
    "tamed-gibbs": "a softmax that grows no greedier as the parameters grow",
    "novelty": "turns at following Q, and at seeking what was tried least",
}
_USUAL = {  # other libraries' words, and ours
    "--gamma": "--discount",
    "--alpha": "--gain with --power 0",
    "q-learning": "watkins",
}

_MODELS = """\
MODEL is one of:
  a file          .csv, .tsv, .txt, .csv.gz or .xlsx with the columns state,
                  action, next_state, probability, and cost or reward; or .npz
                  or .mat with the arrays transitions [state, action, next
                  state] and costs [state, action]
  a name          baird, six-state, no-solution, two-solutions, river-swim or
                  gambler, which are built in; or for a random model,
                  garnet-STATES-ACTIONS-SUCCESSORS[-SEED]
  a Gymnasium id  FrozenLake-v1, CliffWalking-v1, Taxi-v4, ...; `learn` also
                  takes one with no transition table, such as Blackjack-v1 or
                  CartPole-v1"""
_LOGS = """\
LOG is a .csv, .tsv, .txt, .csv.gz or .xlsx file with the columns state, action,
cost or reward, and next_state. Without next_state, each row leads to the next
of its episode. The columns terminal, truncated, episode and step are optional."""
_SUMMARIES = {name: recipe.summary for name, recipe in METHODS.items()}
_EXAMPLES = {
    "solve": [
        "solve FrozenLake-v1 --discount 0.99",
        "solve model.csv --out policy.csv",
        "solve stock.xlsx --names state=level next_state=level_after --discount 1 --horizon 12",
    ],
    "learn": [
        "learn Taxi-v4 --discount 0.99",
        "learn six-state --algorithm zap --steps 1e5 --runs 100 --out result.npz",
        "learn baird --features own --epsilon 0.05 0.5 --plot errors.png",
        "learn CartPole-v1 --out agent.npz",
    ],
    "fit": [
        "fit log.csv --discount 0.95 --out policy.csv",
        "fit visits.xlsx --discount 0.9 --names state=stock,weekday action=ordered cost=spent",
    ],
    "diagnose": ["diagnose six-state --discount 0.99 --algorithm relative"],
    "demo": ["demo"],
}


class UsageError(Exception):
    """The arguments are wrong, whatever the files hold."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=layout, **settings)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message.rstrip('.')}. See `{self.prog} --help`.")


def parse(arguments: Sequence[str] | None, options: argparse.Namespace) -> None:
    if unknown := build_parser().parse_known_args(arguments, options)[1]:
        ours = [_USUAL[word] for x in unknown if (word := x.partition("=")[0]) in _USUAL]
        near = f" (did you mean {ours[0]}?)" if ours else ""
        raise UsageError(
            f"unrecognized arguments: {' '.join(unknown)}{near}. "
            f"See `jaxq {options.command} --help`."
        )


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jaxq",
        description="Solve a decision problem exactly, learn it with Q-learning, or ask whether\n"
        "a learner will converge. `jaxq COMMAND --help` gives each command's options.",
        epilog=_examples([lines[0] for lines in _EXAMPLES.values()]),
    )
    parser.add_argument("--version", action="version", version=f"jaxq {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, summary: str, *notes: str) -> _Parser:
        epilog = "\n\n".join([*notes, _examples(_EXAMPLES[name])])
        description = f"{summary[0].upper()}{summary[1:]}."
        return commands.add_parser(name, help=summary, description=description, epilog=epilog)

    solve = command("solve", "find the optimal values and policy, exactly", _MODELS)
    _add_model(solve)
    either = solve.add_mutually_exclusive_group().add_argument
    either("--average-cost", action="store_true", help="optimise the long-run average per step")
    either(
        "--horizon",
        type=_whole(1),
        metavar="N",
        help="optimise over just N steps, with a policy for each step",
    )
    solve.add_argument(
        "--final",
        metavar="FILE",
        help="what each state pays at the horizon: a table with the columns state, and cost or "
        "reward",
    )
    _add_output(solve, "save each state's action, value and Q-values, as .csv")

    summary = "run Q-learning, and compare its policy with the optimal one"
    policies = _listing(
        "policies", POLICIES, "uniform; epsilon-greedy with --epsilon, and for SARSA"
    )
    every_name = _listing(
        "algorithms",
        _SUMMARIES | {CONVEX: "convex Q-learning: one linear program over all the samples"},
        "zap for a network, and for a table with no step size or averaging; else watkins",
    )
    learn = command("learn", summary, _MODELS, every_name, policies)
    _add_model(learn)
    _add_learner(learn, "+", "; give several values to compare them")
    _add_runs(learn)
    output = _add_output(learn, "save the result, as .npz for jaxq.load_result or Agent.load")
    output.add_argument("--plot", **_FILE, help="save the error against steps: .png, .pdf or .svg")

    fit = command(
        "fit", "find the best policy that a log of steps supports, with error bars", _LOGS
    )
    fit.add_argument("log", metavar="LOG", help="a table with a row for each step that happened")
    _add_reading(fit.add_argument_group("the log"), "0.9, with a warning")
    _add_output(
        fit,
        "save each state's best action, value, standard error and lead over the next best, as .csv",
    )

    summary = "say whether a learner converges, to what and how fast, without running it"
    algorithms = _listing("algorithms", _SUMMARIES, "watkins")
    diagnose = command("diagnose", summary, _MODELS, algorithms, policies)
    _add_model(diagnose)
    _add_learner(diagnose, 1, "").add_argument(
        "--accuracy",
        type=_number(0, 1, above=True),
        default=0.01,
        metavar="A",
        help="estimate how many steps bring the error down to this share of the largest |Q| "
        "(default: 0.01)",
    )
    _add_output(diagnose)

    diagnose.set_defaults(algorithm="watkins")

    demo = command("demo", "see exploration make Q-learning diverge on Baird's star")
    _add_output(demo).add_argument(
        "--plot",
        "--out",
        **_FILE,
        default="jaxq-demo.png",
        help="the picture (default: %(default)s)",
    )
    return parser


def _add_model(parser: _Parser) -> None:
    group = parser.add_argument_group("the model")
    group.add_argument("model", metavar="MODEL", help="a file, a name or a Gymnasium id; see below")
    _add_reading(group, "the model's own; 0.99 for Gymnasium, 0.9 for a file with none")
    group.add_argument(
        "--layout",
        metavar="AXES",
        help="the order of the axes of stored transitions: SAS, ASS or SSA, where S is a state "
        "and A is the action",
    )
    group.add_argument(
        "--gym",
        type=_setting,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="an argument of gymnasium.make, such as is_slippery=false; may be repeated",
    )


def _add_reading(group: argparse._ArgumentGroup, discount: str) -> None:
    add = group.add_argument
    add(
        "--discount",
        type=_number(0, 1),
        metavar="G",
        help=f"the discount factor, from 0 to 1 (default: {discount})",
    )
    add(
        "--names",
        "--columns",
        type=_renamings,
        nargs="+",
        action="extend",
        default=[],
        metavar="OURS=THEIRS",
        help="the file's own names for columns or arrays, such as state=origin",
    )
    add(
        "--sheet",
        metavar="NAME",
        help="the sheet of a workbook to read (default: the one whose header fits best)",
    )
    add(
        "--encoding",
        metavar="NAME",
        help="the text encoding of a table that is not Unicode, such as cp1251",
    )


def _add_learner(parser: _Parser, epsilons: int | str, sweeping: str) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("the learner")
    add = group.add_argument
    add("--algorithm", type=_name(NAMES), metavar="NAME", help="one of those listed below")
    add(
        "--policy",
        type=_name(list(POLICIES)),
        metavar="NAME",
        help="how to act while training: one of those listed below",
    )
    add(
        "--epsilon",
        type=_shares,
        nargs=epsilons,
        metavar="E",
        help=f"the share of actions that explore{sweeping} (default with a policy: 0.1)",
    )
    add(
        "--kappa",
        type=_number(0),
        metavar="K",
        help="the inverse temperature of a Gibbs policy; larger is greedier (default: 1000)",
    )
    add(
        "--gain",
        type=_number(0, above=True),
        metavar="G",
        help="use the step size min(1, G / n^P) in place of the algorithm's own, where n counts "
        "the steps, or a pair's visits for watkins",
    )
    add("--power", type=_number(0), metavar="P", help="the P of that step size (default: 1)")
    add(
        "--average-from",
        type=_whole(0),
        metavar="N",
        help="average the estimates after step N (Polyak-Ruppert)",
    )
    add(
        "--time-limit",
        type=_whole(1),
        metavar="N",
        help="restart every N steps (default: the model's own limit; if it has none and a run "
        "could get trapped, one is chosen)",
    )
    either = group.add_mutually_exclusive_group().add_argument
    either(
        "--features",
        metavar="FILE",
        help="use linear Q in place of a table: a .npy array [states, actions, features], or "
        "`own` for the features of baird, no-solution or two-solutions",
    )
    either(
        "--hidden",
        type=_whole(1),
        nargs="+",
        metavar="W",
        help="use a neural network in place of a table, with hidden layers of these widths; it "
        "takes Zap's steps, even under an algorithm that takes plain ones for a table",
    )
    return group


def _add_runs(parser: _Parser) -> None:
    add = parser.add_argument_group("the runs").add_argument
    sized = "(default: from the model's size and the algorithm's cost)"
    add("--steps", type=_whole(1), metavar="N", help=f"the steps in each run, such as 1e6 {sized}")
    add(
        "--episodes",
        type=_whole(1),
        metavar="N",
        help="train for N episodes in place of --steps; only for a Gymnasium environment with no "
        "transition table",
    )
    add("--runs", type=_whole(1), metavar="R", help=f"the number of independent runs {sized}")
    add("--seed", type=_whole(0), default=0, metavar="S", help="the random seed (default: 0)")
    add(
        "--checkpoint",
        type=_path,
        metavar="FOLDER",
        help="save the work here as it goes; the same command carries on, and more steps extend it",
    )


def _add_output(parser: _Parser, saves: str = "") -> argparse._ArgumentGroup:
    group = parser.add_argument_group("the output")
    add = group.add_argument
    add("--json", action="store_true", help="print one JSON object, and nothing else, on stdout")
    add("--traceback", action="store_true", help="show Python's traceback with an error")
    if saves:
        add("--all", action="store_true", help="list every state, however many there are")
        add("--out", **_FILE, help=saves)
    return group


def _examples(lines: list[str]) -> str:
    return "\n  jaxq ".join(["examples:", *lines])


def _listing(title: str, summaries: dict[str, str], default: str) -> str:
    lines = [f"{name:<16}{summary}" for name, summary in summaries.items()]
    return "\n  ".join([f"{title} (default: {default}):", *lines])


def _path(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(text).expanduser()


_FILE: dict[str, Any] = {"type": _path, "metavar": "FILE"}


def _number(low: float, high: float = math.inf, *, above: bool = False) -> Callable[[str], float]:
    def read(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not (math.isfinite(value) and low <= value <= high) or (above and value == low):
            span = f"{'above' if above else 'of at least'} {low}"
            span += f" and at most {high}" * (high < math.inf)
            raise argparse.ArgumentTypeError(f"needs a number {span}, not {text!r}")
        return value

    return read


def _shares(text: str) -> list[float]:
    if re.fullmatch(r"0,0*[1-9]\d*", text):  # else 0,1 would sweep 0 and 1 without a word
        raise argparse.ArgumentTypeError(
            f"{text!r} is ambiguous: write a decimal point for one number, or spaces for several"
        )
    return [_number(0, 1)(part) for part in text.strip(",").split(",")]


def _whole(low: int) -> Callable[[str], int]:
    def read(text: str) -> int:
        try:
            value = decimal.Decimal(text)
            if low <= value <= MAX_STEPS and value == int(value):
                return int(value)
        except decimal.InvalidOperation:
            pass
        raise argparse.ArgumentTypeError(
            f"needs a whole number from {low} to {MAX_STEPS:,}, such as 1000 or 1e6, not {text!r}"
        )

    return read


def _name(names: Sequence[str]) -> Callable[[str], str]:
    def read(text: str) -> str:
        name = text.lower().replace("_", "-")
        if name in names:
            return name
        like = difflib.get_close_matches(_USUAL.get(name, name), names, 1)
        near = "".join(f" (did you mean {x}?)" for x in like)
        raise argparse.ArgumentTypeError(f"there is no {text!r}{near}; use {', '.join(names)}")

    return read


def _renamings(text: str) -> list[tuple[str, str]]:
    pairs = [each.partition("=") for each in re.split(r",(?=\s*\w+=)", text)]
    if not all(equals for _, equals, _ in pairs):
        raise argparse.ArgumentTypeError(f"{text!r} is not OURS=THEIRS, as in state=origin")
    return [(ours.strip(), theirs) for ours, _, theirs in pairs]


def _setting(text: str) -> tuple[str, Json]:
    key, equals, value = text.partition("=")
    if not (equals and key.isidentifier()):
        raise argparse.ArgumentTypeError(f"needs KEY=VALUE, not {text!r}")
    try:
        return key, json.loads(value.lower() if value in ("True", "False") else value)
    except ValueError:
        return key, value
