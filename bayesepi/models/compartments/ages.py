"""Any compartmental model, stratified by age.

Each band of age is run as a region, whose infections come from all the bands. In the rate of
infection of band a, an infected compartment I is replaced by

    Σ_b Σ_s factor[s] C_s[a, b] / ρ × N[a] / N[b] × I[b]

Here C_s is the contact matrix of setting s, such as school, and ρ is the spectral radius of the
settings' sum. N is the bands' populations, and a setting's factor is 1 unless a scenario changes
it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import sympy

from bayesepi.arrays import Array
from bayesepi.errors import InputError
from bayesepi.models.compartments.declaration import Declaration, Flow
from bayesepi.probability.priors import Prior
from bayesepi.solvers.system import Expression, symbol

# The two parameters and the compartment that stratifying adds.
SUSCEPTIBILITY = "susceptibility"
VACCINATION = "vaccination"
_VACCINATED = "vaccinated"
# The coefficient for each band's share of the first infected, which counts cannot estimate.
SEED_SHARE = "share of seed"
# Counts fix the ratios of the groups' reported shares. On logs that is a straight ridge, while a
# bound at 1 would bend it so that the sampler takes several times as long, and diverges.
_SHARE_BY_AGE = Prior.between(0.005, 0.7)
_MEANINGS = {
    SUSCEPTIBILITY: "the chance of infection by a contact, relative to the usual",
    VACCINATION: "share of the susceptible who are made immune each day",
}


def stratified(declaration: Declaration, by_age: Sequence[str] | None) -> Declaration:
    """The declaration with a relative susceptibility and a rate of vaccination, if it lacks them.

    `by_age` names the parameters that differ between bands. By default they are the declaration's
    regional ones other than transmission, or else the susceptibility. A reported share that differs
    between bands gets a log-normal prior, from 0.005 to 0.7, in place of the usual logit-normal.
    """
    if not (infections := declaration.new_infections):
        raise InputError("For contacts to matter, the model must list its infected compartments.")
    flows = dict(declaration.flows)
    parameters = dict(declaration.parameters)
    compartments = list(declaration.compartments)
    if SUSCEPTIBILITY not in parameters:
        parameters[SUSCEPTIBILITY] = Prior.around(1, 0.5)
        for name in infections:
            flows[name] = replace(flows[name], rate=f"{SUSCEPTIBILITY} * ({flows[name].rate})")
    taken = {*parameters, *compartments, *declaration.definitions, *declaration.observed}
    if not {VACCINATION, _VACCINATED} & taken:
        parameters[VACCINATION] = 0.0
        compartments.append(_VACCINATED)
        for source in dict.fromkeys(flows[name].source for name in infections):
            flows[f"vaccination of {source}"] = Flow(
                source, _VACCINATED, f"{VACCINATION} * {source}"
            )
    if by_age is None:
        # Counts can hardly tell a band that is more often ill from one that is more often
        # reported, so the susceptibility differs only if nothing else does.
        regional = [name for name in declaration.regional or () if name != declaration.transmission]
        regional = regional or [SUSCEPTIBILITY]
    else:
        regional = list(by_age)
    reported_shares = {observed.share for observed in declaration.observed.values()}
    for name in map(str, reported_shares.intersection(regional)):
        if isinstance(prior := parameters[name], Prior) and prior.family == "LogitNormal":
            parameters[name] = _SHARE_BY_AGE
    return replace(
        declaration,
        compartments=compartments,
        flows=flows,
        parameters=parameters,
        regional=regional,
        meanings={k: v for k, v in _MEANINGS.items() if k in parameters}
        | dict(declaration.meanings),
    )


def factor_of(setting: str) -> str:
    """The name of the factor on a setting's contacts, which is 1 unless a scenario changes it."""
    return f"contacts_{setting}"


def weights(settings: Sequence[str], groups: int) -> list[Expression]:
    """For each infecting band b, the weight of its infected in a band's rate of infection.

    weight[b] = Σ_s factor[s] × (the coefficient "s with b"), whose values `constants` gives.
    """
    return [
        sympy.Add(
            *(symbol(factor_of(setting)) * symbol(f"{setting} with {band}") for setting in settings)
        )
        for band in range(groups)
    ]


def constants(matrices: Mapping[str, Array], sizes: Array) -> dict[str, Array]:
    """The coefficients of `weights` and the shares of the first infected, each of shape (band,).

    `matrices` has each setting's contacts C_s, shape (band, band), and `sizes` the populations N.
    For band a, the coefficient "s with b" is C_s[a, b] / ρ × N[a] / N[b]. Dividing by the spectral
    radius ρ leaves R0 as it is, if all bands are equally susceptible. The first infected are
    shared out as in a growing epidemic: by the leading eigenvector, times the populations. Each
    setting's factor is included too, at 1.
    """
    eigenvalues, eigenvectors = np.linalg.eig(sum(matrices.values()))
    radius = eigenvalues.real.max()
    stable_infections = np.abs(eigenvectors[:, eigenvalues.real.argmax()]) * sizes
    coefficients = {factor_of(setting): np.ones(sizes.size) for setting in matrices}
    coefficients[SEED_SHARE] = stable_infections / stable_infections.sum()
    for setting, matrix in matrices.items():
        columns = (matrix / radius * sizes[:, None] / sizes).T
        coefficients |= {f"{setting} with {band}": column for band, column in enumerate(columns)}
    return coefficients
