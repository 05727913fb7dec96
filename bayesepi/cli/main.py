"""The `bayesepi` command. Commands import what they need when they run, so that help is instant."""

import atexit
import gc
import io
import os
import signal
import sys
from contextlib import suppress
from types import FrameType
from typing import Annotated

import typer

from bayesepi import files
from bayesepi.cli import config as configs
from bayesepi.cli import terminal
from bayesepi.cli.alerts import alerts
from bayesepi.cli.backtest import backtest
from bayesepi.cli.delay import delay
from bayesepi.cli.flags import SEED, Out, Source, option, reads_counts
from bayesepi.cli.forecast import forecast
from bayesepi.cli.help import ShortHelp
from bayesepi.cli.nowcast import nowcast
from bayesepi.counts.options import ReadOptions
from bayesepi.errors import InputError
from bayesepi.version import __version__

_PAPERS = "fu2020, zeng2020, wang2021, yu2020 or jiang2021."
# The libraries make many lasting objects, which the garbage collector would scan again and again.
_GC_THRESHOLD = 100_000
# A progress bar hides the terminal's cursor.
_SHOW_CURSOR = b"\x1b[?25h"
# Shells report a death by signal as this plus the signal's number.
_SIGNAL_EXIT_BASE = 128
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _version(asked: bool) -> None:
    """Print the version and exit, if --version was given."""
    if asked:
        terminal.say(f"bayesepi {__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Forecasts of outbreak counts, with their uncertainty."""


for command in (forecast, nowcast, alerts, backtest):
    app.command(cls=ShortHelp)(command)
app.command()(delay)


@app.command(cls=ShortHelp)
@reads_counts
def inspect(
    ctx: typer.Context,
    source: Source,
    options: ReadOptions,
    csv: Annotated[
        bool, typer.Option("--csv", help="Print region,date,signal,new,cumulative.")
    ] = False,
    config: configs.Config = None,
) -> None:
    """Say how a file was read: layout, columns, regions, dates, gaps and corrections."""
    from bayesepi.counts.datasets import open_source
    from bayesepi.counts.describe import counts_table, describe

    configs.tell_of_dates(ctx)
    counts, record = open_source(source, options)
    record.notices += configs.changes(ctx, record.used)
    if csv:
        terminal.tell("Note", record.notices)
        sys.stdout.flush()
        sys.stdout.buffer.write(files.csv_text(counts_table(counts)).encode())
    else:
        terminal.say(describe(counts, record))


@app.command()
def datasets() -> None:
    """List the data sets that can be named as a source."""
    from bayesepi.counts.datasets import datasets as known

    for name, about in known().iterrows():
        terminal.say(f"{name}\n  {about['description']}")
        terminal.say(f"  Credit:  {about['credit']}\n  Licence: {about['licence']}")
        terminal.say("  Source:  " + about["source"].replace(" http", "\n           http") + "\n")


@app.command()
def reproduce(
    ctx: typer.Context,
    paper: Annotated[str, typer.Argument(metavar="PAPER", help=_PAPERS)],
    out: Out,
    quick: Annotated[
        bool, typer.Option("--quick", help="A smaller run, labelled as such.")
    ] = False,
    seed: Annotated[int, option("N", SEED)] = 1,
    config: configs.Config = None,
) -> None:
    """Compute a paper's published figures from its data, with posteriors beside them."""
    from bayesepi.papers import run

    with terminal.telling():
        comparison = run.reproduce(paper, out, quick=quick, seed=seed, progress=True)
    files.write_text(configs.text_of(ctx, seed), os.path.join(out, files.CONFIG))  # noqa: PTH118
    verdicts = comparison["verdict"].value_counts()
    rows = [(name, str(count)) for name, count in verdicts.items()]
    terminal.table(("Verdict", "Figures"), [*rows, ("all", str(len(comparison)))])
    label = "Report of a quick run" if quick else "Report"
    terminal.say(f"{label}: {os.path.join(out, 'report.html')}")  # noqa: PTH118


def _stop(number: int, _frame: FrameType | None) -> None:
    """Undo unfinished writes and exit at once, on Ctrl-C or SIGTERM.

    Raising KeyboardInterrupt would not do, as a compiler or sampler in mid-call can swallow it.
    """
    for stop_signal in _STOP_SIGNALS:
        signal.signal(stop_signal, lambda *_: None)
    files.abandon_drafts()
    # Importing it here would be slow, and there can be no fork unless it is imported already.
    if end_children := getattr(sys.modules.get("bayesepi.inference.forking"), "end_children", None):
        end_children()
    # Whatever was reading the messages may have been stopped by the same Ctrl-C.
    with suppress(OSError):
        fresh_line = _SHOW_CURSOR + b"\n" if os.isatty(2) else b""
        os.write(2, fresh_line + b"Interrupted. No partial file was left.\n")
    os._exit(_SIGNAL_EXIT_BASE + number)


def main() -> None:
    """Set the process up, and run the command."""
    for stop_signal in _STOP_SIGNALS:
        signal.signal(stop_signal, _stop)
    # After `_stop`, joblib's resource tracker removes the workers' semaphores and folders, and
    # would warn that it had to. It is another process, which takes its filters from this list.
    sys.warnoptions.append("ignore:resource_tracker:UserWarning")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    gc.set_threshold(_GC_THRESHOLD)
    # Frozen objects are spared the last collection, which would only delay the exit.
    atexit.register(gc.freeze)
    run(sys.argv[1:])


def run(arguments: list[str]) -> None:
    """Run a command and exit. Bad input exits 2 with one message."""
    try:
        app(arguments, prog_name="bayesepi")
    except InputError as error:
        terminal.tell("Error", [error])
        sys.exit(2)
    except MemoryError:
        terminal.tell("Error", ["There is not enough memory. Choose fewer regions or dates."])
        sys.exit(2)
