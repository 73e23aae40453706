"""The `finsec` command. Exit codes: 0 done, 2 bad input, 1 anything else."""

import io
import json
import shlex
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import resources
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from . import __version__
from .backend import BackendError
from .campaign.reports.paper_table import paper_table
from .campaign.reports.table import CAVEAT, design_data, excess_leakage, print_design, print_results
from .common.checks import InputError
from .design.optimize import optimize
from .design.searches import optimize_blocklength
from .link import BLOCKLENGTHS, WiretapLink

_SCENARIO = Path("scenario.toml")
_REQUIRED = ("num_tx_ant", "snr_bob_db", "snr_eve_db", "blocklength", "max_leakage")
_app = typer.Typer(
    add_completion=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def main() -> None:
    """Run the command line on `sys.argv`."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a title may not fit the terminal's code page
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    _app(prog_name="finsec")


@contextmanager
def _plain_errors(advice: str = "") -> Iterator[None]:
    try:
        yield
    except (InputError, BackendError, OSError, KeyboardInterrupt) as error:
        resumable = isinstance(error, OSError | KeyboardInterrupt)
        print(f"error: {str(error) or 'interrupted'}{advice if resumable else ''}", file=sys.stderr)
        raise typer.Exit(2 if isinstance(error, InputError) else 1) from None


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"finsec-sionna {__version__}")
        raise typer.Exit


@_app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Design short-packet secure links, and confirm them on Sionna's channels."""


@_app.command("design")
def _design(
    context: typer.Context,
    num_tx_ant: float = Option(None, metavar="INT", help="Alice's antennas, 1 to 256."),
    snr_bob_db: float = Option(None, help="Bob's mean SNR per antenna, -30 to 60."),
    snr_eve_db: float = Option(None, help="Eve's, -30 to 60, or inf for no noise."),
    blocklength: float = Option(None, metavar="INT", help="Complex symbols, 20 to 1e6."),
    max_leakage: float = Option(None, help="Limit on the probability of a leak, 1e-9 to 1."),
    num_eve_ant: float = Option(1, metavar="INT", help="Eve's antennas, 1 to 64."),
    max_error: float = Option(0.5, help="Limit on Bob's block error rate, 1e-9 to 0.5."),
    leakage_model: str = Option("exact", help="exact, proven, linearized or asymptotic."),
    scheme: str = Option("adaptive", help="adaptive or nonadaptive."),
    num_eves: float = Option(1, metavar="INT", help="Eves who do not cooperate, 1 to 64."),
    power_fraction: float = Option(None, help="Fix the signal's share of the power, up to 1."),
    num_bob_ant: float = Option(1, metavar="INT", help="Bob's antennas, 1 to 16."),
    num_streams: float = Option(1, metavar="INT", help="1; `finsec run` calibrates more."),
    num_secret_bits: float = Option(None, metavar="INT", help="The size of a fixed message."),
    max_loss: float = Option(None, help="Find the shortest block with this loss, 1e-9 to 1."),
    as_json: bool = Option(False, "--json", help="Print JSON."),
) -> None:
    """Find the best threshold, power split and rates. Needs no Sionna.

    The first five options are required. With --num-secret-bits, leave --blocklength out to search
    for the shortest block that keeps --max-loss or, without that, for the most throughput.
    """
    with _plain_errors():
        # Counts arrive as floats so that 1e6 is accepted; the link refuses a fraction.
        options = ("scheme", "max_loss", "as_json")
        given = {k: v for k, v in context.params.items() if k not in options and v is not None}
        is_search = num_secret_bits is not None and blocklength is None
        if max_loss is not None and not is_search:
            raise InputError(
                "--max-loss searches for a blocklength, so it needs --num-secret-bits and no "
                "--blocklength; for the least power, call optimize_power from Python"
            )
        given |= {"blocklength": BLOCKLENGTHS[0]} if is_search else {}
        if missing := [f"--{name.replace('_', '-')}" for name in _REQUIRED if name not in given]:
            raise InputError(f"missing {', '.join(missing)}; `finsec design -h` explains each")
        link = WiretapLink(**given)
        design = (
            optimize_blocklength(link, max_loss, scheme) if is_search else optimize(link, scheme)
        )
        if as_json:
            print(json.dumps(design_data(design), indent=2, allow_nan=False))
            if excess := excess_leakage(vars(link), design.leakage, design.worst_leakage):
                print(f"warning: {excess}", file=sys.stderr)
        else:
            print_design(design)


@_app.command("run")
def _run(
    scenario: Annotated[Path, Argument(help="A TOML file; `finsec init` writes one.")] = _SCENARIO,
    out: Annotated[
        Path | None, Option(help="The result folder; results/<file name> by default.")
    ] = None,
    workers: Annotated[int | None, Option(help="Start a local Dask cluster of this size.")] = None,
    scheduler: Annotated[str | None, Option(help="Join the Dask cluster at this address.")] = None,
) -> None:
    """Simulate a scenario on Sionna, or go on with an interrupted one."""
    from .campaign.running.runner import run  # here, so that `design` starts sooner

    out = out or Path("results", scenario.stem)
    with _plain_errors("\nFinished work is kept; the same command goes on from there."):
        if scenario == _SCENARIO and not scenario.exists():
            raise InputError(f"there is no {scenario} here; name a file, or run `finsec init`")
        rows, notes = run(scenario, out, workers, scheduler, progress=True)
        print_results(rows)
        for note in notes:
            print(note)
        print(f"Wrote {out / 'results.csv'} and {out / 'results.png'}")


@_app.command("plot")
def _plot(
    folder: Annotated[Path, Argument(help="A result folder.")],
    x: Annotated[str | None, Option("--x", help="The swept field for the x axis.")] = None,
    title: Annotated[str | None, Option(help='In place of the scenario\'s; "" for none.')] = None,
    size: Annotated[str, Option(help="page (7 inches wide) or column (3.5).")] = "page",
    y: Annotated[
        list[str] | None, Option("--y", help="Measured columns to draw, such as loss,bler_bob.")
    ] = None,
    bare: Annotated[bool, Option("--bare", help="Leave out the heading and the caption.")] = False,
) -> None:
    """Redraw the plots of a result folder. Needs no Sionna."""
    from .campaign import plot_results

    with _plain_errors():
        print(*plot_results(folder, x=x, title=title, size=size, y=y or None, bare=bare), sep="\n")


@_app.command("table")
def _table(
    folder: Annotated[Path, Argument(help="A result folder.")],
    columns: Annotated[
        list[str] | None, Option(help="Columns of results.csv, such as blocklength,loss.")
    ] = None,
    form: Annotated[str, Option("--format", help="markdown, latex or csv.")] = "markdown",
    no_intervals: Annotated[
        bool, Option("--no-intervals", help="Leave them out, for a narrower table.")
    ] = False,
) -> None:
    """Print results as a table for a paper. Needs no Sionna."""
    with _plain_errors():
        table = paper_table(folder, columns or None, form, not no_intervals)
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")  # a file, whatever the terminal's code page
    print(table, end="")
    print(CAVEAT if no_intervals else f"Intervals are at 95%. {CAVEAT}", file=sys.stderr)


@_app.command("check")
def _check() -> None:
    """Test the layers on this machine's device, and measure their speed.

    Each family of layers runs on fixed inputs, eagerly and compiled, and is compared with NumPy in
    double precision. Put the output into any bug report.
    """
    from .selfcheck import check_installation

    with _plain_errors():
        failed = check_installation()
    if failed:
        print(f"error: the check failed for {'; '.join(failed)}", file=sys.stderr)
        raise typer.Exit(1)


@_app.command("init")
def _init(
    path: Annotated[Path, Argument(help="The file to write.")] = _SCENARIO,
) -> None:
    """Write a starter scenario with every field explained."""
    text = resources.files("finsec_sionna.campaign.scenario").joinpath("starter.toml").read_bytes()
    with _plain_errors():
        try:
            with path.open("xb") as file:
                file.write(text)
        except (FileExistsError, FileNotFoundError, NotADirectoryError) as error:
            raise InputError(f"cannot create {path}: {error.strerror}") from None
        argument = "" if path == _SCENARIO else f" {shlex.quote(str(path))}"
        print(f"Wrote {path}. Simulate it with `finsec run{argument}`.")
