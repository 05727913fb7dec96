"""The forecast report: one page, for a reader who does not know the model."""

import base64
import hashlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from jinja2.utils import htmlsafe_json_dumps
from markupsafe import Markup

from bayesepi.core import phrases
from bayesepi.core.fitted import check_is_fit
from bayesepi.core.scenario import Scenario
from bayesepi.core.sections import Grid, Passage
from bayesepi.counts.dataset import period_of
from bayesepi.counts.limits import default_horizon
from bayesepi.counts.quality import findings
from bayesepi.errors import InputError, counted, listing
from bayesepi.evaluation import track_record as records
from bayesepi.evaluation.backtest import Backtest
from bayesepi.evaluation.previous import EarlierRun, changes_since, read_run
from bayesepi.files import PathLike
from bayesepi.inference.forking import meanwhile
from bayesepi.inference.sampling import NUTS, PYMC
from bayesepi.output import (
    effects,
    evidence,
    fans,
    maps,
    seasons,
    since,
    small_outbreak,
    style,
    wording,
)
from bayesepi.output.backtest_report import write_backtest_report
from bayesepi.output.chart_data import Charts, sketch
from bayesepi.output.overview import FINAL_SIZE, RT, Overview
from bayesepi.results import season, thresholds
from bayesepi.results.estimate import unstable_notice
from bayesepi.results.fit import Fit
from bayesepi.results.forecast import check_scenario, horizon_warnings
from bayesepi.results.outlook import outlook
from bayesepi.results.risk import THRESHOLD, risk
from bayesepi.results.scenarios import compare
from bayesepi.results.summary import estimate_is_astray
from bayesepi.seeds import settle_seed

# The most regions that get a thumbnail, and that get rows in the table of scenarios.
_MOST_SKETCHED = 120
_MOST_IN_SCENARIOS = 20
_SCRIPTS = Path(__file__).with_name("templates")


def report(
    fit: Fit | Backtest,
    path: PathLike,
    horizon: int | None = None,
    *,
    scenarios: Sequence[Scenario | str] = (),
    threshold: float = THRESHOLD,
    seed: int | None = None,
    later: xr.Dataset | None = None,
    track_record: int | None = None,
    above: float | Sequence[float] = (),
    previous: PathLike | None = None,
) -> Path:
    """Write one self-contained HTML page: the answers, each region's charts, and the evidence.

    Parameters
    ----------
    fit, path
        A `Fit` and the file to write. A `Backtest` gives its ranking, coverage and past forecasts,
        and none of the other arguments apply to it.
    horizon, seed
        As for `Fit.forecast`. By default the horizon is four weeks, or three months of monthly
        counts.
    scenarios
        Each is charted beside the forecast, with what it averts.
    threshold
        The automaton's page maps the chance that a week's cases for each 100,000 people pass it.
    later
        Counts that go on past those that were fitted, to lay over the forecast.
    track_record
        The earlier dates on which to refit the model, to show how it did. By default 3 for the
        quick models, and otherwise none.
    above
        Thresholds in the signal's own unit, for the chance of passing each.
    previous
        The folder of an earlier `bayesepi forecast`, to say what has changed since.

    Examples
    --------
    >>> be.report(fit, "report.html", horizon=7).name
    'report.html'
    """
    if isinstance(fit, Backtest):
        if horizon is not None or scenarios:
            raise InputError("The report of a backtest takes no horizon and no scenarios.")
        return write_backtest_report(fit, path)
    check_is_fit(fit)
    if later is not None and not _is_comparable(later, fit):
        raise InputError(f"The later counts must have {fit.period.adjective} {fit.signal}.")
    above = thresholds.checked(above, fit.counts[fit.signal])
    earlier = None if previous is None else read_run(previous, fit.counts)
    charts = report_contents(
        fit, horizon, scenarios, threshold, seed, later, track_record, above, earlier
    )
    return write_report(charts, path)


def _is_comparable(later: xr.Dataset, fit: Fit) -> bool:
    """Return whether later counts have the fit's main signal, by the same period."""
    return fit.signal in later and period_of(later) == fit.period


def report_contents(
    fit: Fit,
    horizon: int | None,
    scenarios: Sequence[Scenario | str],
    threshold: float,
    seed: int | None,
    later: xr.Dataset | None,
    cutoffs: int | None,
    above: Sequence[float] = (),
    earlier: EarlierRun | None = None,
    *,
    fork: bool = False,
) -> Charts:
    """Compute all that a report shows: the forecast, scenarios, risks, seasons and track record.

    The arguments are those of `report`, but that `cutoffs` is its `track_record` and `earlier` is
    its `previous`, already read. With `fork`, the refits of the track record run on a second core.
    """
    if cutoffs and not fit.can_be_refitted:
        raise InputError(f"The {fit.model.title} cannot be refitted, so it has no track record.")
    if horizon is None:
        usual = default_horizon(fit.period)
        horizon = min(usual, fit.longest_horizon or usual)
    later = later if later is not None and _is_comparable(later, fit) else None
    refit = partial(records.track_record, fit, horizon, cutoffs)
    with meanwhile(refit, fork=fork and records.is_quick(fit)) as track_record:
        comparisons = compare(fit, horizon, scenarios, seed)
        risks = risk(fit, horizon, threshold, seed) if fit.region_map else None
        coming_seasons = (
            fit.seasons if seed in (None, fit.seed) else season.seasons(fit, settle_seed(seed))
        )
        overview = Overview(fit, outlook(fit, horizon, seed, above=above), risks, coming_seasons)
        changes = changes_since(earlier, fit, overview.outlook) if earlier else None
        # The fit keeps its predictive checks, so they are made now, while the refits go on.
        evidence.verdict(fit)
        return Charts(overview, comparisons, track_record(), later, changes)


def trust(charts: Charts) -> list[str]:
    """Return sentences on the predictive checks, the track record, and coverage of later counts."""
    fit = charts.overview.fit
    table = charts.overview.outlook.tables[0]
    sentences = [evidence.verdict(fit)]
    if record := charts.record:
        ratio = record.relative_score
        how = "better" if ratio < 1 else "worse"
        beside = f", and scored {abs(1 - ratio):.0%} {how} than a flat line"
        sentences.append(
            f"Refitted on {counted(len(record.fans), 'earlier date')}, the model had "
            f"{record.inside_95:.0%} of the outcomes in its 95% intervals and "
            f"{record.inside_50:.0%} in its 50%{beside if np.isfinite(ratio) else ''}."
        )
    if charts.later is not None:
        observed = records.outcomes(charts.later, fit.signal)
        if np.isfinite(inside := records.share_inside(table.sel(kind="new"), observed, 0.025)):
            sentences.append(
                f"Of the counts that came later, {inside:.0%} lie in the 95% intervals."
            )
    return sentences


def write_report(charts: Charts, path: PathLike, notices: Sequence[str] = ()) -> Path:
    """Write the forecast's HTML report, and return its path.

    `notices` are the notes from reading the counts. Without any, the counts are inspected afresh.
    """
    overview, fit = charts.overview, charts.overview.fit
    table = overview.outlook.tables[0]
    dates = fit.counts["date"].values
    regions = [row.name for row in overview.rows if row.name not in overview.outlook.parts]
    scenarios = wording.averted_rows(charts.comparisons, fit, regions[:_MOST_IN_SCENARIOS])
    parts = ("uplot/LICENSE", "uplot/uPlot.iife.min.js", "charts.js", "saving.js", "page.js")
    licence, *scripts = ((_SCRIPTS / name).read_text(encoding="utf-8") for name in parts)
    script = "\n".join([f"/* uPlot: {licence}*/", *scripts])
    # The page's content security policy allows only the script that has this hash.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    too_far = horizon_warnings(fit, table.sizes["date"])
    on_scenarios = [
        note
        for comparison in charts.comparisons
        for note in check_scenario(fit.model, fit.counts, table.sizes["date"], comparison.scenario)
    ]
    other_warnings = [*too_far, *dict.fromkeys(on_scenarios)]
    # The charts can be zoomed to four weeks, or eight periods, before the forecast.
    recent = dates[-1].astype("datetime64[D]").astype(int) - max(28, 8 * fit.period)
    data = {"regions": charts.regions, "styles": charts.styles, "recent": int(recent)}
    return style.write_page(
        "forecast.html",
        path,
        fit=fit,
        signal=overview.signal,
        several=len(regions) > 1,
        horizon=wording.span(table.sizes["date"], fit.period),
        first=phrases.day(dates[0]),
        last=phrases.day(dates[-1]),
        until=overview.until,
        opening=small_outbreak.charts(overview),
        headline=charts.headline,
        rule=phrases.RULE,
        trust=[*trust(charts), *other_warnings],
        other_warnings=other_warnings,
        cautions=overview.cautions,
        rows=overview.rows,
        maps=_maps(overview),
        sketches=[sketch(region["charts"][0]) for region in charts.regions[:_MOST_SKETCHED]],
        still=style.small_chart(
            partial(fans.fan_chart, fit=fit, fan=overview.outlook.fan(regions[0]))
        ),
        styles=data["styles"],
        chart_data=htmlsafe_json_dumps(data, separators=(",", ":")),
        script=Markup(script),
        script_hash=Markup(f"'sha256-{digest}'"),
        notes=_table_notes(overview),
        scenarios=[row | {"region": overview.label(row["region"])} for row in scenarios],
        figures={"effects": effects.forest(fit)},
        sections=[
            *seasons.section(overview),
            *([since.section(charts.changes, overview)] if charts.changes else []),
            *effects.section(fit, any(one.scenario.without for one in charts.comparisons)),
            *fit.model.sections(fit, regions[0], table.sizes["date"]),
        ],
        notices=[
            *(notices or [*findings(fit.counts), *fit.model.notices(fit.counts, fit.signals)]),
            *_point_estimate_notices(fit),
        ],
        evidence=evidence.evidence(fit),
        method=[*_method(fit, regions[0]), *_track_record_passages(charts)],
        sampled=any(single.model.engine_name in (NUTS, PYMC) for single in fit.singles),
        seeds=wording.seeds(fit, table),
    )


def _maps(overview: Overview) -> list[tuple[str, Markup]]:
    """Return the title and SVG of each map of risk, if the model has a map."""
    if not (risks := overview.risk) or not (region_map := overview.fit.region_map):
        return []
    draw = partial(maps.map_figure, region_map, populations=risks.table["population"], columns=1)
    layers = maps.risk_layers(risks.table, overview.signal, risks.threshold)
    return [(layer.title, style.svg(draw([layer]))) for layer in layers]


def _table_notes(overview: Overview) -> list[str]:
    """Return sentences that explain the columns of the table of key quantities."""
    fit = overview.fit
    notes = []
    if overview.outlook.parts:
        notes.append(
            "A total allows for how regions err together, so its interval is not the sum of theirs."
        )
    if FINAL_SIZE in overview.rows[0].cells and fit.of_chains and len(fit.singles) == 1:
        notes.append(
            "The final size, peak and end are read from the forecast's own draws, run on for a "
            "year. The end is the day after the last case, which is earlier than an outbreak would "
            "be declared over. “No end” means that it goes on in too many draws to give that "
            "figure."
        )
    elif FINAL_SIZE in overview.rows[0].cells:
        notes.append(
            "The final size, peak and end are read from the forecast's own draws, run on. The wave "
            f"ends once fewer than {vars(fit.singles[0].model).get('end_threshold', 1):g} are "
            "expected a day, which is earlier than an outbreak would be declared over. “No end” "
            "means that it goes on in too many draws to give that figure. Flat or sporadic counts "
            "have no wave."
        )
    if FINAL_SIZE in overview.rows[0].cells and fit.of_chains and len(fit.singles) > 1:
        notes.append("The branching model's draws end only after their last case.")
    notes.append("Rt is the number of infections that one infected person causes.")
    if RT in overview.rows[0].cells:
        return notes + overview.basis_of_rt
    notes.append(
        "This model has no Rt, but Rt is above 1 just when counts are growing, so the chance of "
        "that is given."
    )
    return notes


def _point_estimate_notices(fit: Fit) -> list[str]:
    """Return notices on where the point estimate is unstable, or far from the posterior."""
    if fit.model.sees_weeks_ahead or fit.region_map:
        return []
    point = fit.point.sel(region=fit.regions)
    notices = []
    if unstable := unstable_notice(point):
        notices.append(f"{unstable} The forecast does not use them.")
    stable = [name for name in fit.regions if point.sel(region=name)["stable"]]
    if astray := [name for name in stable if estimate_is_astray(fit, name)]:
        notices.append(
            f"The point estimate is far from the forecast in {listing(astray)}, and the forecast "
            "does not use it. Quote the median of summary.csv."
        )
    return notices


def _track_record_passages(charts: Charts) -> list[Passage]:
    """Return a passage on the limits of the track record, or on how to ask for one."""
    if charts.record:
        return [
            "The track record refits this model to fewer of today's counts. That flatters it a "
            "little: any revisions are already in them, and any weights were chosen on all of "
            "them."
        ]
    if not charts.overview.fit.can_be_refitted:
        return []
    return [
        "--track-record N refits the model on N earlier dates, and shows how those forecasts did."
    ]


def _method(fit: Fit, region: str) -> list[Passage]:
    """Return the passages on the method: the model's own, or else an account of its members.

    Models that follow the latest weeks list their assumptions. Curves of one wave get a table of
    weights, equations, noise, and the priors for `region`.
    """
    if account := fit.model.method(fit, region):
        return account
    members = list(zip(fit.singles, fit.weights, strict=True))
    passages: list[Passage] = [
        "The forecast is of what will be reported, not of all infections. It cannot foresee new "
        "measures, a new variant or a change in testing."
    ]
    if fit.model.sees_weeks_ahead:
        for single, weight in members:
            share = f", with a weight of {weight:.0%}" if weight else ", for the time further ahead"
            share = share if len(members) > 1 else ""
            passages.append(
                f"The {single.model.title}{share}. "
                f"{' '.join(single.model.assumptions(single.counts))}"
            )
        return passages
    passages.append(
        f"The shape of a wave is itself uncertain, so {len(members)} models of one wave were "
        "fitted, and their draws mixed by these weights."
        if fit.members
        else f"A {fit.model.title} was fitted. It assumes one wave, and leaves out doubt about its "
        "shape, so its intervals tend to be too narrow; the model “curves” includes that doubt."
    )
    rows = []
    for (single, weight), priors in zip(members, fit.priors(region), strict=True):
        model = single.model
        scale = "totals" if model.observes_totals else "new counts"
        noise = "; ".join([f"{single.predictor.noise_model.label}, on {scale}", *model.additions])
        ranges = "; ".join(
            f"{name} {phrases.prior_range(prior)} ({prior.family})"
            for name, prior in priors.items()
        )
        rows.append(
            (
                model.title[0].upper() + model.title[1:],
                f"{weight:.0%}",
                model.equation_text,
                noise,
                ranges,
            )
        )
    header = ("Model", "Weight", "Equation", "Noise", f"Priors for {region}, as 95% ranges")
    return [*passages, Grid(header, rows, prose=(2, 3, 4))]
