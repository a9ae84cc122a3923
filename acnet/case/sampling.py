"""Draw scenarios by Monte Carlo or Latin hypercube sampling, and reduce them to a few.

Errors follow one another in time as a Gaussian AR(1) process, whose quantiles go through each distribution's
inverse. So a period's distribution is exactly the one asked for, whatever the correlation.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from acnet.case.case import Case
from acnet.case.record import Array
from acnet.case.scenarios import Scenarios, forecast
from acnet.case.uncertainty import QUANTITIES, Distribution

DEFAULTS = {
    "load": Distribution(kind="normal", std=0.05),
    "heat": Distribution(kind="normal", std=0.05),
    "wind": Distribution(kind="weibull", std=0.2),
    "pv": Distribution(kind="beta", std=0.15),
    "price": Distribution(kind="normal", std=0.1),
    "gas": Distribution(kind="normal", std=0.05),
}
MOST_SCENARIOS = 10_000  # their table of distances takes 800 MB
_BLOCK = 256  # rows of that table that are worked on at once


def draw(
    case: Case,
    distributions: Mapping[str, Distribution],
    count: int,
    seed: int,
    *,
    stratified: bool = False,
    stream: int = 0,
) -> Scenarios:
    """Each quantity and stream has its own generator, so that changing one leaves the others' draws alone."""
    factors = {}
    for quantity, distribution in distributions.items():
        generator = np.random.default_rng([seed, stream, QUANTITIES.index(quantity)])
        normal = _correlated(generator, count, case.periods, distribution.correlation**case.period_h)
        shares = _strata(generator, normal) if stratified else special.ndtr(normal)
        factors[quantity] = quantile(distribution, np.clip(shares, 1e-15, 1 - 1e-15))
    return Scenarios(list(range(1, count + 1)), np.full(count, 1 / count), factors)


def _correlated(generator: np.random.Generator, count: int, periods: int, step: float) -> Array:
    normal = generator.standard_normal((count, periods))
    for t in range(1, periods):
        normal[:, t] = step * normal[:, t - 1] + math.sqrt(1 - step**2) * normal[:, t]
    return normal


def _strata(generator: np.random.Generator, normal: Array) -> Array:
    """One point in each equally likely interval of each period, in the order of the correlated draws."""
    ranks = normal.argsort(axis=0).argsort(axis=0)
    return (ranks + generator.random(len(normal))[ranks]) / len(normal)


def quantile(distribution: Distribution, shares: Array) -> Array:
    """The factors that these shares of all draws stay below."""
    std, within = distribution.std, 1.0 if distribution.within is None else distribution.within
    if distribution.kind == "uniform":
        return 1 + within * (2 * shares - 1)
    if not std or not within:
        return np.ones_like(shares)
    if distribution.kind == "weibull":
        power = _weibull_power(std)
        return (-np.log1p(-shares)) ** power / special.gamma(1 + power)
    if distribution.kind == "beta":
        shape = ((within / std) ** 2 - 1) / 2  # the symmetric beta on ±1 has the variance 1 / (2 shape + 1)
        return 1 + within * (2 * special.betaincinv(shape, shape, shares) - 1)
    tail = special.ndtr(-within / std)  # both tails are cut, which keeps the mean at 1 and the sign
    return 1 + std * special.ndtri(tail + shares * (1 - 2 * tail))


def _weibull_power(std: float) -> float:
    """1 / shape, for a standard deviation of `std` times the mean."""
    from scipy.optimize import brentq

    def excess(power: float) -> float:
        return special.gammaln(1 + 2 * power) - 2 * special.gammaln(1 + power) - math.log1p(std**2)

    return brentq(excess, 0.0, 2.0)


@dataclass(frozen=True)
class Reduction:
    kept: Array
    probabilities: Array
    distance: float  # Kantorovich: the expected distance from a scenario to the nearest one that is kept


def points(scenarios: Scenarios, case: Case) -> Array:
    """Each scenario as a point whose distances are root mean square errors, as shares of the forecast.

    An error counts by the size of its forecast in that period, so one in the sun at night counts nothing.
    """
    parts = [np.zeros((len(scenarios), 1))]
    for quantity, factors in scenarios.factors.items():
        sizes = forecast(case, quantity)
        parts.append(factors * sizes / (np.linalg.norm(sizes) or 1.0) / len(scenarios.factors) ** 0.5)
    return np.hstack(parts)


def reduce(places: Array, probabilities: Array, count: int, method: str) -> Reduction:
    if count >= len(places):
        return Reduction(np.arange(len(places)), probabilities, 0.0)
    from scipy.spatial.distance import cdist

    distances = cdist(places, places)
    kept, shares = (backward if method == "backward" else fast_forward)(distances, probabilities, count)
    distance = float(probabilities @ cdist(places, places[kept]).min(axis=1))
    return Reduction(kept[shares > 0], shares[shares > 0], distance)  # twins leave one of them nothing


def fast_forward(distances: Array, probabilities: Array, count: int) -> tuple[Array, Array]:
    """Add the scenario that lowers the distance most, until there are enough (Heitsch and Römisch).

    Each of the others then gives its probability to the nearest.
    """
    size, chosen = len(probabilities), list[int]()
    nearest = np.full(size, np.inf)
    for _ in range(count):
        blocks = (distances[k : k + _BLOCK] for k in range(0, size, _BLOCK))
        left = np.concatenate([(np.minimum(rows, nearest) * probabilities).sum(axis=1) for rows in blocks])
        left[chosen] = np.inf
        chosen.append(int(left.argmin()))
        nearest = np.minimum(nearest, distances[chosen[-1]])
    kept = np.sort(chosen)
    return kept, np.bincount(distances[kept].argmin(axis=0), probabilities, count)


def backward(distances: Array, probabilities: Array, count: int) -> tuple[Array, Array]:
    """Merge the scenario of least probability times distance into its neighbour, until few enough are left.

    This is Table 1 of Tan, Wang and Jiang (2019). It overwrites `distances`.
    """
    size, shares = len(probabilities), probabilities.copy()
    np.fill_diagonal(distances, np.inf)
    alive, neighbour = np.ones(size, bool), distances.argmin(axis=1)
    for _ in range(size - count):
        rest = np.flatnonzero(alive)
        gone = rest[(shares[rest] * distances[rest, neighbour[rest]]).argmin()]
        shares[neighbour[gone]] += shares[gone]
        alive[gone], distances[:, gone] = False, np.inf
        orphans = np.flatnonzero(alive & (neighbour == gone))
        neighbour[orphans] = distances[orphans].argmin(axis=1)
    return np.flatnonzero(alive), shares[alive]
