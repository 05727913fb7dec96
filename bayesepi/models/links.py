"""Priors of any family on an unbounded scale u, as one formula with a row of numbers for each."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from bayesepi.arrays import Array, Tensor
from bayesepi.models.algebra import Algebra
from bayesepi.models.priors import NORMAL_SCALES, Prior

# The log density, Jacobian included, is a sum of these terms, each times its number.
OTHER_TERMS = ("u", "exp", "exp squared", "log share", "log rest")


def _row(prior: Prior) -> dict[str, float]:
    p = prior.parameters
    if prior.family in NORMAL_SCALES:
        link = {"Normal": "identity", "LogNormal": "log", "LogitNormal": "width"}[prior.family]
        return {link: 1, "normal": 1, **p}
    if prior.family in ("Beta", "Uniform"):
        ends = {"low": p.get("lower", 0), "width": p.get("upper", 1) - p.get("lower", 0)}
        return ends | {"log share": p.get("alpha", 1), "log rest": p.get("beta", 1)}
    if prior.family == "HalfNormal":
        return {"log": 1, "u": 1, "exp squared": -0.5 / p["sigma"] ** 2}
    return {"log": 1, "u": p.get("alpha", 1), "exp": -p.get("beta", p.get("lam", math.nan))}


def columns(priors: Sequence[Prior]) -> dict[str, Array]:
    """The numbers of each prior. Terms that Normal scales do without are there only if needed."""
    rows = [{"sigma": 1.0} | _row(prior) for prior in priors]
    names = ["identity", "log", "width", "mu", "sigma"]
    if not all("normal" in row for row in rows):
        names += ["low", "normal", *OTHER_TERMS]
    return {name: np.array([row.get(name, 0.0) for row in rows], dtype=float) for name in names}


def bounded(u: Tensor, c: Mapping[str, Tensor], xp: Algebra) -> Tensor:
    """The parameters' own values."""
    value = c["identity"] * u + c["log"] * xp.exp(c["log"] * u) + c["width"] * xp.expit(u)
    return value + c["low"] if "low" in c else value


def unbounded(prior: Prior, value: float) -> tuple[float, float]:
    """The u of a value, and its derivative by the value."""
    row = _row(prior)
    if "identity" in row:
        return value, 1.0
    if "log" in row:
        return math.log(max(value, 1e-300)), 1 / max(value, 1e-300)
    share = min(max((value - row.get("low", 0)) / row["width"], 1e-15), 1 - 1e-15)
    return float(special.logit(share)), 1 / (share * (1 - share) * row["width"])


def log_density(
    u: Tensor, mu: Tensor, sigma: Tensor, c: Mapping[str, Tensor], xp: Algebra
) -> Tensor:
    """Each prior's log density of u, but for a constant."""
    normal = -0.5 * ((u - mu) / sigma) ** 2 - xp.log(sigma)
    if "normal" not in c:
        return normal
    grown = xp.exp(c["log"] * u)
    terms = (u, grown, grown**2, -xp.softplus(-u), -xp.softplus(u))
    return c["normal"] * normal + sum(
        c[name] * term for name, term in zip(OTHER_TERMS, terms, strict=True)
    )
