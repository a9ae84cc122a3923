"""Hemmati et al.: scenarios and switching (Tables II and III), resources (IV) and the front (V to VII)."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from acnet.case.devices import Market
from acnet.results import Result
from acnet.studies.front import compromise, memberships
from acnet.studies.papers.paper import Paper, change, cheaper, every, number, series, signed
from acnet.studies.pareto import front

PAPER = "Hemmati et al. (2021), Sustainable Cities and Society 69"
METHODS = ("deterministic", "stochastic")

# Each column of Table IV adds one resource: its label, and what `without` calls it.
_ADDED = {"CAES": "caes", "TES": "heat_store", "DR": "demand_response", "switching": "switching"}
_WORDS = ("Compressed air", "The heat store", "Demand response", "Hourly switching")
_ROWS = _SCENARIOS = 10
_SECONDS = 120.0  # for one run. By then the gap only creeps
_SWITCHES = ("K2", "K7", "K10", "K11")  # the only ones that the paper ever opens
_HOURS = {
    "the CHP unit runs": ("chp", "p_mw"),
    "G1 runs": ("generator", "p_mw", "G1"),
    "G2 runs": ("generator", "p_mw", "G2"),
    "power is sold": ("market", "sell_mw"),
    "the cavern charges": ("caes", "charge_mw"),
}
_STORED = {
    "TES in": ("heat_store", "charge_mw"),
    "TES out": ("heat_store", "discharge_mw"),
    "CAES in": ("caes", "charge_mw"),
    "CAES out": ("caes", "discharge_mw"),
    "simple cycle": ("caes", "simple_cycle_mw"),
}


def run(paper: Paper) -> None:
    paper.caveats += [
        "Only the stores' sizes and a few prices are printed. Cables and their ends, loads, profiles, "
        "units, the cavern's heat rates and operating costs, emission factors and the sizes of the errors "
        "are stand-ins at the paper's scale, so compare the findings and not the totals.",
        "Prices, loads and the units' costs are fitted to the hours of Figures 7 and 8, so those are no "
        "evidence. Nothing is fitted to the savings of Table IV, or to Tables II, III and V to VII.",
        "As printed, demand response is paid in both directions, and there is no heat load. Unlike in the "
        "paper, heat sells at 0.8 of its price, load can be shed at a high price, lines are rated in "
        "amperes, and no stop has a cost.",
        "Eqs. 1, 9, 17, 19, 29, 39, 46, 54 and 55 are corrected as the case's README lists. Load moves "
        "between hours, and not between buses.",
        "Our scenarios are our own, reduced by fast forward selection. So Table II is compared by rank of "
        "probability, and Tables III and VII by how often the likeliest scenario opens each switch.",
    ]
    if paper.batch.options.method == "deterministic":
        paper.caveats.append(
            "These runs are on the forecast, where the paper's figures are means over 10 scenarios. "
            "--method stochastic runs those, and fills in Table II."
        )
    whole = _table_4(paper)
    _table_2(paper, whole)
    _switches(paper, "Table III", "row 1", whole)
    _schedule(paper, whole)
    _tables_6_and_7(paper, _table_5(paper))


def _loss_kwh(result: Result) -> float | None:
    case = result._case
    return None if result.loss_kw is None else result.loss_kw * case.periods * case.period_h


def _table_4(paper: Paper) -> Result:
    """Returns the run with every resource."""
    labels, kinds = list(_ADDED), list(_ADDED.values())
    # A saving is proven by the bound of the run without the resource, so the last run needs no tight one.
    tasks = [
        paper.task(
            " + ".join(labels[:count]) or "none",
            {"uncertainty.assess": False},
            without=kinds[count:],
            gap=5e-4 if kinds[count:] else 2e-3,
            time_limit=_SECONDS,
        )
        for count in range(len(kinds) + 1)
    ]
    results = paper.solve(tasks)
    for label, result in results.items():
        paper.compare("Table IV", label, "cost", "cent", result.objective)
        paper.compare("Table IV", label, "loss", "kWh", _loss_kwh(result))

    def beside(quantity: str, before: str, after: str) -> str:
        ours = [r.objective if quantity == "cost" else r.loss_kw for r in (results[before], results[after])]
        printed = [paper.printed["Table IV", label, quantity] for label in (before, after)]
        return f"{signed(change(*ours))}, and {signed(change(*printed))} in the paper"

    for words, (before, after) in zip(_WORDS, pairwise(results), strict=True):
        holds = cheaper(results[after], results[before])
        paper.judge(f"{words} lowers the cost", holds, beside("cost", before, after))
    *_, stores, fixed, switched = results
    for finding, before, after, sign in (
        ("Demand response raises the loss", stores, fixed, 1),
        ("Hourly switching lowers the loss", fixed, switched, -1),
    ):
        moved = change(results[before].loss_kw, results[after].loss_kw)
        paper.judge(finding, None if moved is None else sign * moved > 0, beside("loss", before, after))
    if paper.answered(finding := "The best topology changes over the day", results[switched]):
        count = len({tuple(hour) for hour in results[switched].open_branches or ()})
        paper.judge(finding, count > 1, f"{count} topologies")
    return results[switched]


def _table_5(paper: Paper) -> dict[str, Result]:
    rows = [f"row {k}" for k in range(1, _ROWS + 1)]
    printed = [[paper.printed["Table V", row, quantity] for quantity in ("cost", "emission")] for row in rows]
    chosen = compromise(printed)
    paper.judge(
        "On the paper's own Table V, the fuzzy choice is row 7",
        rows[chosen] == "row 7",
        f"{rows[chosen]}, with a membership of {memberships(printed)[chosen].min():.3f}",
    )
    ours = front(paper.batch, paper.task("the front", objective="cost", time_limit=_SECONDS), _ROWS)
    points = paper.keep(dict(zip(rows, ours.points, strict=False)))
    for row in rows:
        for quantity, unit in (("cost", "cent"), ("emission", "kg")):
            paper.compare("Table V", row, quantity, unit, getattr(points.get(row), quantity, None))
    if ours.compromise is None or len(points) < 2:
        paper.judge("Less emission costs more", None, "the front has fewer than two points")
        return points
    cheapest, best, cleanest = ours.points[0], ours.points[ours.compromise], ours.points[-1]

    def trade(point: Result, row: int) -> str:
        return (
            f"{signed(change(cheapest.emission, point.emission), 1)} emission for "
            f"{signed(change(cheapest.cost, point.cost), 1)} cost, and in the paper "
            f"{signed(change(printed[0][1], printed[row][1]), 1)} for "
            f"{signed(change(printed[0][0], printed[row][0]), 1)}"
        )

    paper.judge("Less emission costs more", cheaper(cheapest, cleanest), trade(cleanest, -1))
    paper.judge(
        "On our front too, the compromise is row 7",
        ours.compromise == chosen if len(points) == _ROWS else None,
        f"{rows[ours.compromise]} of {len(points)}, with {trade(best, chosen)}",
    )
    return points


def _likeliest(result: Result) -> Result:
    """The paper shows its schedules for the scenario that has the highest probability."""
    solutions = sorted(result._solutions, key=lambda solution: -solution.probability)[:1]
    return replace(result, _solutions=[replace(solution, probability=1.0) for solution in solutions])


def _table_2(paper: Paper, result: Result) -> None:
    rows = sorted(result.details.get("scenarios") or (), key=lambda row: -row["probability"])
    for rank in range(1, _SCENARIOS + 1):
        row = rows[rank - 1] if rank <= len(rows) else {}
        paper.compare(
            "Table II", f"rank {rank}", "probability", "%", 100 * row["probability"] if row else None
        )
        paper.compare("Table II", f"rank {rank}", "cost", "cent", row.get("objective"))
    ranks = [f"rank {k}" for k in range(1, _SCENARIOS + 1)]
    mean = (
        sum(paper.printed["Table II", r, "probability"] * paper.printed["Table II", r, "cost"] for r in ranks)
        / 100
    )
    miss = change(paper.printed["Table V", "row 1", "cost"], mean) or 0.0
    paper.judge(
        "On the paper's own Table II, the mean is its expected cost",
        abs(miss) < 0.1,
        f"{mean:,.0f} cents, which is {signed(miss)} from it",
    )


def _switches(paper: Paper, source: str, row: str, result: Result | None) -> None:
    hours = result.open_branches if result and result._case.periods > 1 else None
    for switch in _SWITCHES:
        paper.compare(
            source,
            row,
            f"hours with {switch} open",
            "",
            sum(switch in hour for hour in hours) if hours else None,
        )
    paper.compare(source, row, "changes", "", sum(a != b for a, b in pairwise(hours)) if hours else None)


def _schedule(paper: Paper, result: Result) -> None:
    shown = _likeliest(result)
    same = [
        paper.compare_hours("Figures 7 and 8", what, series(shown, *column))
        for what, column in _HOURS.items()
    ]
    evidence = f"{same.count(True)} of {len(same)} spans of hours are the paper's"
    paper.judge("The units, the sales and the cavern keep the paper's hours", every(same), evidence)
    if paper.answered(finding := "Demand moves from dear hours to cheap ones", result):
        price = result._case.of(Market)[0].buy_price_per_mwh
        up, down = (series(result, "demand_response", column) for column in ("up_mw", "down_mw"))
        paid, saved = (float(np.sum(moved * price) / max(moved.sum(), 1e-9) / 1e3) for moved in (up, down))
        paper.judge(finding, saved > paid, f"from a mean of {saved:.1f} cents a kWh to {paid:.1f}")


def _kwh(result: Result, kind: str, column: str) -> float:
    return float(1e3 * result._case.period_h * series(result, kind, column).sum())


def _tables_6_and_7(paper: Paper, points: dict[str, Result]) -> None:
    rows = {row: points.get(row) for row in ("row 2", "row 6")}
    for row, result in rows.items():
        for quantity, column in _STORED.items():
            paper.compare(
                "Table VI",
                row,
                quantity,
                "kWh",
                number(_kwh(_likeliest(result), *column)) if result else None,
            )
    for row, result in rows.items():
        _switches(paper, "Table VII", row, result)
    cheap, clean = rows.values()
    if not (cheap and clean):
        return
    for finding, sign, kinds in (
        ("A cleaner schedule buys less power", -1, [("market", "buy_mw")]),
        ("A cleaner schedule runs the units more", 1, [("generator", "p_mw"), ("chp", "p_mw")]),
        ("A cleaner schedule uses the heat store less", -1, [_STORED["TES in"]]),
    ):
        before, after = (sum(_kwh(result, *column) for column in kinds) for result in (cheap, clean))
        paper.judge(
            finding, sign * (after - before) > 1.0, f"{before:,.0f} kWh in row 2, and {after:,.0f} in row 6"
        )
    released, burnt = (_kwh(clean, *_STORED[quantity]) for quantity in ("CAES out", "simple cycle"))
    evidence = f"in row 6, {burnt:.0f} kWh in simple cycle and {released:.0f} from the store"
    paper.judge(
        "A cleaner schedule runs compressed air in simple cycle only", released < 0.01 * burnt, evidence
    )
    differing = sum(a != b for a, b in zip(cheap.open_branches or (), clean.open_branches or (), strict=True))
    paper.judge(
        "A cleaner schedule switches otherwise", differing > 0, f"rows 2 and 6 differ in {differing} hours"
    )
