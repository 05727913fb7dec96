"""Find what a user has changed in a built PyMC model, check that a fit can use it, and sample."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.printing import str_for_dist

from bayesepi.core.day_axis import DayAxis
from bayesepi.core.extended import Extended, as_replaced, latest_name
from bayesepi.core.graph import is_as_built
from bayesepi.core.joint_model import JointModel
from bayesepi.core.origin import Origin, observed_data
from bayesepi.core.paths import DAY, EXPECTED, LOG_TRANSMISSION
from bayesepi.core.quantities import GROUP, KEY_QUANTITIES, PosteriorDraws
from bayesepi.errors import InputError, listing
from bayesepi.inference import pymc_sampler
from bayesepi.inference.compat import ancestors
from bayesepi.inference.sampling import ENGINES, Sampling, Solved
from bayesepi.seeds import stream


def _distribution(graph: Any, variable: Any) -> str:
    """A random variable's distribution, as Normal(0, 1), with any expression shown as f(…)."""
    if variable in graph.potentials:
        return "a potential"
    text = str(str_for_dist(variable)).partition(" ~ ")[2]
    text = re.sub(r"\b\d(\.\d+)?e\+\d+", lambda number: f"{float(number[0]):.0f}", text)
    return re.sub(r"f\([^()]*\)", "f(…)", text).replace("<constant>", "constants")


class Extension:
    """A PyMC model, `graph`, compared with the `Origin` that records how it was built.

    The constructor raises `InputError` for a change that forecasts and checks could not follow.

    Attributes
    ----------
    base
        The bayesepi model that was built.
    named, free
        The graph's variables by name, and the names of its free random variables.
    has_days
        Whether the graph has variables over `day`, as that of any `JointModel` has.
    factors
        The names of the `factor` variables, which multiply the reports' means, that were changed.
    replaced
        The names of all variables that were replaced, including those.
    """

    def __init__(self, graph: Any, origin: Origin, counts: xr.Dataset) -> None:
        self.graph = graph
        self.origin = origin
        self.counts = counts
        self.base = origin.model
        self.named = graph.named_vars
        if ENGINES[self.base.engine_name].no_loo:
            raise InputError(
                f"The {self.base.title} has no likelihood, so fit cannot take its PyMC model. "
                "Sample that with pymc.sample_smc."
            )
        self._check_observed()
        self.has_days = isinstance(self.base, JointModel)
        self.free = {rv.name for rv in graph.free_RVs}
        self.factors = [name for name in self._factor_names() if self._is_changed_factor(name)]
        self.replaced = [*self._replaced(), *self.factors]
        self._check_replaced()

    def _check_observed(self) -> None:
        """Refuse a model whose observed data have changed, or that has lost a built variable."""
        current = observed_data(self.graph)
        for name, data in self.origin.observed.items():
            if (observed := current.get(name)) is None or not np.array_equal(observed, data):
                raise InputError(
                    f"The PyMC model no longer observes {name} as it was built, so a fit could "
                    "not check or forecast them. Change log_transmission or expected instead, or "
                    "sample it with pymc.sample."
                )
        needed = [*self.origin.unknowns, *self.origin.deterministics]
        if missing := [name for name in needed if name not in self.named]:
            raise InputError(
                f"The PyMC model has lost {listing(missing)}, which a fit needs. Leave "
                "prune_vars at False."
            )

    def _factor_names(self) -> list[str]:
        """Return the name of the `factor` that goes with each observed variable."""
        names = (name.removesuffix("counts") + "factor" for name in self.origin.observed)
        return [name for name in names if name in self.named]

    def _is_changed_factor(self, name: str) -> bool:
        """Return whether a `factor` is anything but the array of ones that it was built as."""
        factor = self.named[latest_name(name, self.named)]
        return not (hasattr(factor, "get_value") and (factor.get_value() == 1).all())

    def _replaced(self) -> list[str]:
        """Return the names of the built parameters and deterministics that were replaced."""
        changed = [name for name in self.origin.unknowns if name not in self.free]
        if self.has_days:
            built = self.origin.deterministics
            changed += [name for name in built if not is_as_built(self.named[name])]
        every = (*self.origin.unknowns, *self.origin.deterministics)
        changed += [name for name in every if latest_name(name, self.named) != name]
        return list(dict.fromkeys(changed))

    def _check_replaced(self) -> None:
        """Refuse replacements that would not reach the likelihood or the forecast."""
        for name in self.replaced:
            if name in self.origin.deterministics and not self._feeds_the_counts(name):
                raise InputError(
                    f"{name} only reports what the model does, so replacing it changes nothing "
                    "else. Change log_transmission, expected or a parameter instead."
                )
        if self.has_days and EXPECTED not in self.origin.deterministics:
            raise InputError(f"A fit needs the name {EXPECTED}, which one of the parameters has.")
        if self.factors and self._conditions_on_reports():
            raise InputError(
                f"The {self.base.title} gives each report a mean that depends on the ones before, "
                f"which {self.factors[0]} would not reach. Change expected instead."
            )

    def _feeds_the_counts(self, name: str) -> bool:
        """Return whether the observed counts depend on this variable.

        `log_transmission` and the `expected` reports are always taken to feed them.
        """
        observed = [self.named[rv] for rv in self.origin.observed]
        is_input = name == LOG_TRANSMISSION or name.startswith(EXPECTED)
        return is_input or self.named[latest_name(name, self.named)] in set(ancestors(observed))

    def _conditions_on_reports(self) -> bool:
        """Return whether the base model makes each report's mean depend on earlier reports."""
        joints = self.base.joints(self.counts)
        return bool(vars(self.base).get("local") or joints[0].reporting.persistence)

    def _added(self, variables: Iterable[Any]) -> list[Any]:
        """Return those of the variables that the user added."""
        built = {*self.origin.unknowns, *self.origin.observed, *self.origin.potentials}
        return [rv for rv in variables if rv.name not in built]

    @property
    def _added_observations(self) -> list[Any]:
        return self._added([*self.graph.observed_RVs, *self.graph.potentials])

    def model(self) -> Extended:
        """Return the record of the changes, which a fit keeps as its model."""
        graph = self.graph
        return Extended(
            base=self.base,
            horizon=self.origin.horizon if self.has_days else None,
            unknowns={rv.name: _distribution(graph, rv) for rv in self._added(graph.free_RVs)},
            observations={rv.name: _distribution(graph, rv) for rv in self._added_observations},
            replaced=self.replaced,
            without_priors=[name for name in self.origin.unknowns if name not in self.free],
        )

    def notices(self) -> list[str]:
        """Return the warnings to give before the sampler starts."""
        notices = []
        informed = set(ancestors([*self.graph.observed_RVs, *self.graph.potentials]))
        if unused := [rv.name for rv in self._added(self.graph.free_RVs) if rv not in informed]:
            notices.append(
                f"No observation depends on {listing(unused)}, so the posterior repeats the prior "
                "there. Fit the model that pymc.do returns, as it changes none in place."
            )
        if self.has_days and not self.origin.horizon:
            notices.append(
                "The model was built with no horizon, so its fit can be checked and compared, but "
                "has no forecast or report. For those, use model.build(counts, horizon=28)."
            )
        return notices

    # Sampling.

    def solve(self, seed: int, sampling: Sampling) -> Solved:
        """Sample the posterior with PyMC, and return it with convergence diagnostics by region.

        The posterior gains the deterministics, except for the `KEY_QUANTITIES`. No point estimate
        is made, so `point` is a placeholder.
        """
        start = self.base.starting_values(self.counts) if self.has_days else {}
        solved = pymc_sampler.sample(self.graph, sampling, stream(seed, "pymc"), start)
        posterior = solved.posterior.merge(self._derived(solved.posterior))
        regions = np.array(self.graph.coords["region"], dtype=object)
        posterior = self._with_rt_by_date(posterior).assign_coords(region=regions)
        solved = solved._replace(posterior=posterior).by_region()
        point = xr.Dataset({"stable": xr.ones_like(posterior["region"], bool)}).assign(note="")
        return solved._replace(convergence=self._with_step_error(solved), point=point)

    def _log_densities(self) -> dict[str, tuple[str, Any]]:
        """Return the ArviZ group and log density of each variable that was added, by name.

        A prior that depends on other unknowns is part of a hierarchy, and is left out.
        """
        graph = self.graph
        terms = {}
        for rv in self._added(graph.free_RVs):
            if not set(graph.free_RVs).intersection(ancestors(rv.owner.inputs)):
                terms[rv.name] = "log_prior", pm.logp(rv, rv, warn_rvs=False)
        for rv in self._added_observations:
            is_potential = rv in graph.potentials
            logp = rv if is_potential else pm.logp(rv, graph.rvs_to_values[rv], warn_rvs=False)
            terms[rv.name] = "log_likelihood", logp
        return terms

    def _derived(self, posterior: xr.Dataset) -> xr.Dataset:
        """Evaluate the deterministics, the replacements and the added log densities by draw."""
        # Key dates lie past the horizon, where the user's changes are not known.
        names = [rv.name for rv in self.graph.deterministics if rv.name not in KEY_QUANTITIES]
        for name in self.replaced:
            names += [name, latest_name(name, self.named)]
        outputs = {name: self.named[name] for name in names if name not in self.free}
        densities = self._log_densities()
        variable_of_density = {f"{name}_{group}": name for name, (group, _) in densities.items()}
        outputs |= {key: densities[name][1] for key, name in variable_of_density.items()}
        if not outputs:
            return xr.Dataset()
        values = pymc_sampler.evaluated(self.graph, list(outputs.values()), posterior)
        derived = pymc_sampler.labelled(
            self.graph, dict(zip(outputs, values, strict=True)), variable_of_density
        )
        for key, name in variable_of_density.items():
            derived[key].attrs[GROUP] = densities[name][0]
        daily = {k: v.astype("float32") for k, v in derived.items() if DAY in v.dims}
        return derived.assign(daily)

    def _with_rt_by_date(self, posterior: xr.Dataset) -> xr.Dataset:
        """Give `Rt` over the counts' `date`, as in any fit, and keep all days as `Rt_by_day`."""
        if "Rt" not in self.origin.deterministics:
            return posterior
        dates = self.counts.indexes["date"].intersection(posterior.indexes[DAY])
        by_date = posterior["Rt"].sel({DAY: dates.to_numpy()}).rename({DAY: "date"})
        return posterior.rename(Rt="Rt_by_day").assign(Rt=by_date)

    def _with_step_error(self, solved: Solved) -> xr.Dataset:
        """Return the convergence diagnostics, with the numerical solver's error if it has one."""
        posterior = as_replaced(solved.posterior)
        if LOG_TRANSMISSION not in self.origin.deterministics:
            return solved.convergence
        joints = self.base.joints(self.counts, together=True)
        joint = joints[0]
        axis = DayAxis(joints, 0, self.base.fitted_from(self.counts))
        run = self.base.paths_of(joint, axis.dates[-1])
        draws = PosteriorDraws(posterior).whole()
        days = (np.arange(joint.days) + axis.place(run.first_date)).clip(0)
        error = run.solver_error(draws, draws[LOG_TRANSMISSION][..., days].astype(float))
        if error is None:
            return solved.convergence
        return solved.convergence.assign(
            step_error=xr.full_like(solved.convergence["r_hat"], error)
        )
