"""`bayesepi forecast`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bayesepi.cli import terminal
from bayesepi.cli.flags import Out, Seed, Source, reads_counts
from bayesepi.counts.options import ReadOptions
from bayesepi.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

    from bayesepi.results.fit import Fit

_ROWS_SHOWN = 12
_MODEL = "The model"


def _switch(name: str, text: str) -> Any:
    return typer.Option(name, help=text, rich_help_panel=_MODEL)


@reads_counts
def forecast(
    source: Source,
    out: Out,
    options: ReadOptions,
    model: Annotated[
        str | None,
        _switch(
            "--model",
            "auto (the default), curves, boltzmann, tanh, gaussian, poisson, gompertz, "
            "reversed-gompertz or richards.",
        ),
    ] = None,
    horizon: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="Periods to forecast: days, or weeks for weekly counts. By default, four weeks.",
        ),
    ] = None,
    seed: Seed = None,
    noise: Annotated[
        str | None, _switch("--noise", "negative-binomial (the default), poisson or gaussian.")
    ] = None,
    weekday: Annotated[
        bool, _switch("--weekday", "Give each day of the week its own share of reports.")
    ] = False,
    pooled: Annotated[bool, _switch("--pooled", "Let the regions inform each other.")] = False,
    drift: Annotated[
        bool, _switch("--drift", "Let a single curve's counts wander from it.")
    ] = False,
    draws: Annotated[
        int | None,
        _switch(
            "--draws", "Draws in each of the four chains. By default 1000, or 500 in an ensemble."
        ),
    ] = None,
) -> None:
    """Fit a model and write forecast.csv, summary.csv, fit.nc and report.html.

    SOURCE may also be a fit.nc, which is forecast again without refitting.
    """
    from bayesepi.counts.limits import check_horizon
    from bayesepi.files import check_writable
    from bayesepi.output.folder import write_forecast
    from bayesepi.results.fit import load_fit
    from bayesepi.results.forecast import default_horizon, forecast_quantiles
    from bayesepi.results.storage import is_netcdf

    if horizon is not None:
        check_horizon(horizon)
    check_writable(out)
    given = {"noise": noise, "weekday": weekday, "pooled": pooled, "drift": drift}
    settings = {name: value for name, value in given.items() if value}
    if is_netcdf(source):
        fit, notices = load_fit(source), list[str]()
        if settings or model or draws or options != ReadOptions():
            raise InputError(f"{source} is a saved fit, so only --horizon, --seed and --out apply.")
    else:
        fit, notices = _fit(source, options, model or "auto", settings, horizon, seed, draws)
    table = forecast_quantiles(fit, horizon or default_horizon(fit.period), seed)
    write_forecast(fit, table, out, notices)
    terminal.tell("Warning", fit.warnings)
    _show(fit, table, Path(out))


def _fit(
    source: str,
    options: ReadOptions,
    name: str,
    settings: dict[str, Any],
    horizon: int | None,
    seed: int | None,
    draws: int | None,
) -> tuple["Fit", list[str]]:
    import warnings

    from bayesepi import api
    from bayesepi.counts.dataset import choose_signal, period_of
    from bayesepi.counts.datasets import open_source
    from bayesepi.counts.limits import check_horizon
    from bayesepi.errors import BayesepiWarning
    from bayesepi.evaluation.choose import model_named

    counts, record = open_source(source, options)
    model = model_named(name, counts, **settings)
    check_horizon(horizon or 1, period_of(counts))
    try:
        signal = choose_signal(counts, options.signal)
        others = tuple(f"{other}: " for other in counts.data_vars if other != signal)
        notices = [notice for notice in record.notices if not notice.startswith(others)]
        terminal.tell("Note", notices)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BayesepiWarning)
            return api.fit(
                counts, model, signal=signal, seed=seed, draws=draws, progress=True
            ), notices
    except InputError as error:
        raise InputError(f"{source}: {error}") from error


def _show(fit: "Fit", table: "xr.DataArray", out: Path) -> None:
    from bayesepi.output import wording

    regions = wording.outlooks(fit, table)
    until = wording.day(table["date"].values[-1])
    terminal.say(f"{fit.signal}: {fit.model.title}, {wording.seeds(fit, table)}")
    terminal.table(
        ("Region", "Reported", f"By {until}", "95% interval", "Peak"),
        [
            (
                own.region,
                f"{own.reported:,.0f}",
                own.total.median,
                own.total.interval,
                own.peak_date.median,
            )
            for own in regions[:_ROWS_SHOWN]
        ],
    )
    if len(regions) > _ROWS_SHOWN:
        terminal.say(f"… and {len(regions) - _ROWS_SHOWN} more of the {len(regions)} regions.")
    terminal.say(f"Report: {out / 'report.html'}")
