"""What a report says of the automaton."""

from bayesepi.core import phrases
from bayesepi.core.fitted import Fitted
from bayesepi.core.sections import Passage
from bayesepi.inference.sampling import NEURAL
from bayesepi.models.automaton.map_counts import MapCounts
from bayesepi.models.automaton.settings import AutomatonSettings
from bayesepi.models.compartments.transmission import WALK

DERIVED = ("growth_rate", "latest_growth_rate", "first_cases")
MEANINGS = {
    "infection": "λ′: net infections a day by one undiagnosed person, at the start",
    "diagnosis": "σ: share of the undiagnosed who are diagnosed each day",
    "undiagnosed": "U0: undiagnosed people at the start, in all regions",
    "transfer": "ε: share of people who move to a neighbouring cell each day",
    "clearance": "σ′/d: rate at which the undiagnosed become susceptible again",
    "removal": "γ: rate at which the diagnosed recover or die",
    "growth_rate": "infection × S/N − diagnosis: growth a day at the start",
    "latest_growth_rate": "growth a day in the last week fitted",
    "first_cases": "diagnosis × undiagnosed: cases a day at the start, in all regions",
    "exponent": "c of the curve a + b·exp(ct) through the cumulative cases",
    "growth_sd": "the typical change of the growth rate from one week to the next",
    "local_memory": "days over which a region's own reports correct its expected cases",
    "local_weight": "cases at which a region's own reports count as much as the automaton",
}


def growth(fit: Fitted) -> list[str]:
    """The latest growth in a sentence, unless it is fixed."""
    if "latest_growth_rate" not in fit.posterior:
        return []
    rate = phrases.figure(
        fit.posterior["latest_growth_rate"], lambda value: f"{value:+.1%}".replace("-", "−")
    )
    return [
        f"New {fit.signal.replace('_', ' ')} are changing by about {rate.median} a day "
        f"({rate.interval})."
    ]


def method(fit: Fitted, model: AutomatonSettings) -> list[Passage]:
    """The model, in paragraphs."""
    maps = MapCounts(model, fit.counts)
    cells = maps.cells.people.size
    where = (
        f"The regions are laid on {cells} squares of a lattice, and each square's cases are shared "
        "among its regions by their people."
        if model.map.on_lattice
        else "Each region is a cell."
    )
    said = [
        f"{where} Each day, in every cell, the undiagnosed infect others or are diagnosed; then a "
        "share of the susceptible and undiagnosed moves to the neighbouring cells.",
        maps.description,
        "The infection rate takes a random step each week, and goes on doing so in the forecast."
        if model.transmission == WALK
        else "The rates are constant, so the intervals leave out any change in growth.",
        "Each region's expected cases are corrected by how its recent reports compared with them."
        if model.local
        else "Regions are taken to follow the automaton but for daily noise, which makes their "
        "intervals too narrow if they do not.",
        model.noise_text,
    ]
    if model.engine == NEURAL:
        movies = int(fit.convergence["held_out_movies"])
        coverage = fit.convergence["held_out_coverage"]
        said.append(
            f"The posterior comes from a neural network. In {movies:,} "
            f"simulations that it had not seen, its 90% intervals held {float(coverage.min()):.0%} "
            f"to {float(coverage.max()):.0%} of the true values, by parameter."
        )
    return [
        f"The forecast comes from the {model.title} of Wang, Xu, Stoecker, Stoecker, Jiang and "
        "Zhou. It carries recent growth forward, and cannot foresee new measures, a new variant or "
        "a change in testing. It forecasts what will be reported, not all infections.",
        " ".join(said),
    ]
