"""Sampling, reduction, risk measures and the user's scenario table."""

from itertools import combinations

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

from acnet.algorithms.stochastic.program import Risk
from acnet.case.case import Case
from acnet.case.sampling import draw, points, quantile, reduce
from acnet.case.scenarios import Scenarios, from_table
from acnet.case.uncertainty import Distribution
from acnet.errors import InputError
from acnet.io.load import load

SHARES = np.linspace(0.01, 0.99, 25)
NORMAL = Distribution(std=0.1)


@pytest.mark.parametrize(
    ("keys", "reference"),
    [
        ({"kind": "normal", "std": 0.1}, stats.norm(1, 0.1)),
        ({"kind": "normal", "std": 0.1, "within": 0.2}, stats.truncnorm(-2, 2, 1, 0.1)),
        ({"kind": "uniform", "within": 0.2}, stats.uniform(0.8, 0.4)),
        ({"kind": "weibull", "std": 1.0}, stats.expon()),
        ({"kind": "weibull", "std": (4 / np.pi - 1) ** 0.5}, stats.rayleigh(scale=(2 / np.pi) ** 0.5)),
        ({"kind": "beta", "std": 0.5 / 5**0.5, "within": 0.5}, stats.beta(2, 2, 0.5, 1.0)),
    ],
)
def test_quantiles_agree_with_scipy(keys, reference):
    assert quantile(Distribution(**keys), SHARES) == pytest.approx(reference.ppf(SHARES))


@pytest.mark.parametrize("stratified", [False, True])
@pytest.mark.parametrize("kind", ["normal", "weibull", "beta"])
def test_samples_have_the_mean_spread_and_hourly_correlation_asked_for(kind, stratified):
    asked = {"wind": Distribution(kind=kind, std=0.2, correlation=0.6)}
    factors = draw(Case(periods=8, period_h=0.25), asked, 8000, 1, stratified=stratified).factors["wind"]
    assert factors.min() >= 0
    assert factors.mean(axis=0) == pytest.approx(1, abs=0.01)
    assert factors.std(axis=0) == pytest.approx(0.2, abs=0.01)
    assert np.corrcoef(factors[:, 1], factors[:, 5])[0, 1] == pytest.approx(0.6, abs=0.03)


def test_a_latin_hypercube_has_one_point_in_each_stratum():
    factors = draw(Case(periods=5), {"load": NORMAL}, 40, 3, stratified=True).factors["load"]
    strata = np.floor(40 * stats.norm(1, 0.1).cdf(factors))
    assert (np.sort(strata, axis=0) == np.arange(40)[:, None]).all()


def test_draws_depend_on_the_seed_and_stream_but_not_on_other_quantities():
    def prices(seed, stream=0, **others):
        return draw(Case(periods=3), {**others, "price": NORMAL}, 5, seed, stream=stream).factors["price"]

    assert (prices(1) == prices(1, load=NORMAL)).all()
    assert not np.isin(prices(1), prices(2)).any()
    assert not np.isin(prices(1), prices(1, stream=1)).any()


def test_both_reductions_on_paper():
    places, probabilities = np.array([[0.0], [1.0], [4.0], [10.0]]), np.array([0.4, 0.25, 0.2, 0.15])
    forward = reduce(places, probabilities, 2, "fast_forward")  # 1 is the median; then 10 saves 1.35
    assert forward.kept.tolist() == [1, 3]
    assert forward.probabilities == pytest.approx([0.85, 0.15])
    assert forward.distance == pytest.approx(0.4 * 1 + 0.2 * 3)
    backward = reduce(places, probabilities, 2, "backward")  # 1 goes at 0.25 × 1, then 4 at 0.2 × 4
    assert backward.kept.tolist() == [0, 3]
    assert backward.probabilities == pytest.approx([0.85, 0.15])
    assert backward.distance == pytest.approx(0.25 * 1 + 0.2 * 4)


@pytest.mark.parametrize("seed", range(5))
def test_reductions_against_brute_force(seed):
    generator = np.random.default_rng(seed)
    places, probabilities = generator.normal(size=(12, 3)), generator.dirichlet(np.ones(12))
    distances = cdist(places, places)

    def distance(kept):
        return probabilities @ distances[:, list(kept)].min(axis=1)

    chosen, shares = [], dict(enumerate(probabilities))
    for _ in range(4):
        chosen.append(min(range(12), key=lambda k: distance([*chosen, k])))
    while len(shares) > 4:
        _, gone, heir = min((shares[i] * distances[i, j], i, j) for i in shares for j in shares if i != j)
        shares[heir] += shares.pop(gone)
    forward, backward = (reduce(places, probabilities, 4, method) for method in ("fast_forward", "backward"))
    assert forward.kept.tolist() == sorted(chosen)
    assert dict(zip(backward.kept, backward.probabilities, strict=True)) == pytest.approx(shares)
    for reduced in (forward, backward):
        assert reduced.probabilities.sum() == pytest.approx(1)
        assert reduced.distance == pytest.approx(distance(reduced.kept))
        assert reduced.distance >= min(map(distance, combinations(range(12), 4))) - 1e-12


def test_the_distance_on_a_line_is_scipys_wasserstein_distance():
    places, even = np.random.default_rng(0).normal(size=(300, 1)), np.full(300, 1 / 300)
    reduced = reduce(places, even, 6, "fast_forward")
    expected = stats.wasserstein_distance(places[:, 0], places[reduced.kept, 0], even, reduced.probabilities)
    assert reduced.distance == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(10))
def test_cvar_is_the_mean_of_the_worst_outcomes(seed):
    generator = np.random.default_rng(seed)
    values, counts = generator.normal(size=6), generator.multinomial(100, generator.dirichlet(np.ones(6)))
    outcomes, better = np.sort(np.repeat(values, counts)), generator.integers(1, 100)
    risk = Risk(counts / 100, 0.5, better / 100)
    assert risk.var(values) == outcomes[better - 1]
    assert risk.cvar(values) == pytest.approx(outcomes[better:].mean())
    assert risk.objective(values) == pytest.approx(outcomes.mean() + 0.5 * outcomes[better:].mean())


def test_wind_never_exceeds_its_rating_and_the_night_sun_counts_nothing():
    case = load("hydro-pv-wind").case
    night = next(d for d in case.devices if d.kind == "pv").available(96) == 0
    windy = Scenarios([1], np.ones(1), {"wind": np.full((1, 96), 1000.0)}).cases(case)[0]
    assert next(d for d in windy.devices if d.kind == "wind").available(96).max() == pytest.approx(0.2)
    sunny = Scenarios([1, 2, 3], np.ones(3) / 3, {"pv": np.array([np.ones(96), 1 + night, np.full(96, 1.1)])})
    assert cdist(places := points(sunny, case), places)[0] == pytest.approx([0, 0, 0.1])


def table(folder, text):
    (folder / "mine.csv").write_text(text)
    (folder / "case.yaml").write_text(
        "format: 1\nperiods: 2\ndevices: {load: [{name: town, p_mw: 1}]}\n"
        "uncertainty: {scenario_table: mine.csv}\n"
    )
    return from_table(load(folder).case.uncertainty.scenario_table, 2)


def test_a_table_gives_factors_by_period_or_for_the_whole_day(tmp_path):
    header = "Scenario;Period;Probability;Load;Solar\n"
    text = header + "calm;2;;1,5;\ncalm;;0,75;0,5;\ndull;1;0,25;;0\ndull;2;0,25;2;\n"
    scenarios = table(tmp_path, text)
    assert scenarios.names == ["calm", "dull"]
    assert scenarios.probabilities == pytest.approx([0.75, 0.25])
    factors = {quantity: values.tolist() for quantity, values in scenarios.factors.items()}
    assert factors == {"load": [[0.5, 1.5], [1, 2]], "pv": [[1, 1], [0, 1]]}
    assert table(tmp_path, "scenario,load\na,1\nb,2\n").probabilities == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("scenario,probability\na,0.5\nb,0.4\n", "case.yaml.*scenario_table.*sum to 0.9, not to 1"),
        ("scenario,probability,load\na,1,1\nb,,2\n", "scenario b has no probability"),
        ("scenario,period,probability\na,1,1\na,2,0.5\n", "scenario a has more than one probability"),
        ("scenario,probability\na,1.5\nb,-0.5\n", "mine.csv, line 3"),
        ("scenario,period,load\na,1,1\na,1,2\n", "scenario a has 2 rows for period 1"),
        ("scenario,period,load\na,1,1\n", "scenario a has no row for period 2"),
        ("scenario,period,load\na,3,1\n", "has a period 3, but the case has 2"),
        ("scenario,load\na,-1\n", "mine.csv, line 2"),
        ("scenario,laod\na,2\n", "did you mean load"),
        ("scenario,load_mw\na,2\n", "unknown column load_mw"),
        ("scenario,load\n", "has no scenarios"),
    ],
)
def test_a_faulty_table_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        table(tmp_path, text)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("{kind: uniform, std: 0.1}", "needs within"),
        ("{kind: weibull, std: 0.1, within: 0.2}", "takes std, not within"),
        ("{kind: beta, std: 0.3, within: 0.2}", "must be below"),
        ("{kind: normal}", "needs std"),
    ],
)
def test_a_faulty_distribution_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        load("feeder33", set={"uncertainty.distributions.load": keys})
