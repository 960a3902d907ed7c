"""The `jaxq` command: solve, learn, fit, diagnose and demo."""

from __future__ import annotations

import argparse
import contextlib
import io
import json
import os
import sys
import warnings
from collections.abc import Sequence

from jaxq.cli.arguments import UsageError, parse
from jaxq.cli.commands.demo import demo
from jaxq.cli.commands.diagnose import diagnose
from jaxq.cli.commands.fit import fit
from jaxq.cli.commands.learn import learn
from jaxq.cli.commands.solve import solve
from jaxq.cli.flags import in_flags
from jaxq.cli.report import Report, tell
from jaxq.core.files import plain_json
from jaxq.core.remedies import worded

__all__ = ["main"]

FAILED, MISUSED, INTERRUPTED = 1, 2, 130
_COMMANDS = {"solve": solve, "learn": learn, "fit": fit, "diagnose": diagnose, "demo": demo}
_REFUSALS = (ValueError, TypeError, OSError, MemoryError, ImportError, RuntimeError)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line on `arguments`, by default the process's, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # not every console has γ and ε
            stream.reconfigure(errors="backslashreplace")
    options = argparse.Namespace(traceback=False)
    try:
        parse(arguments, options)
        report = Report()
        # Whatever a library prints on the way goes to stderr, so that stdout holds only the report.
        with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings(), worded(in_flags):
            warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
            _COMMANDS[options.command](options, report)
        _show(json.dumps(plain_json(report.data), allow_nan=False) if options.json else report.text)
        if report.failures:
            raise report.failures[0]
        return INTERRUPTED if report.interrupted else 0
    except SystemExit as request:  # --help and --version
        return int(request.code or 0)
    except KeyboardInterrupt:
        tell("interrupted.")
        return INTERRUPTED
    except UsageError as error:
        tell(f"error: {error}")
        return MISUSED
    except Exception as error:
        if options.traceback:
            raise
        tell(f"error: {_explain(error)}")
        return FAILED


def _show(text: str) -> None:
    try:
        print(text, flush=True)
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else error.strerror
    if isinstance(error, _REFUSALS) and str(error):
        return str(error)
    return f"{error!r}. Add --traceback to see where."
