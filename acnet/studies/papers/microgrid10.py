"""Hemmati et al.: what each flexible resource saves (Table IV), and cost against emission (Table V)."""

from itertools import pairwise

from acnet.algorithms.pareto import compromise, memberships
from acnet.results import Result
from acnet.studies.papers.paper import Paper, change, cheaper, series, signed
from acnet.studies.pareto import front

PAPER = "Hemmati et al. (2021), Sustainable Cities and Society 69"
METHODS = ("deterministic", "stochastic")

# Each column of Table IV adds one resource: its label, and what `without` calls it.
_ADDED = {"CAES": "caes", "TES": "heat_store", "DR": "demand_response", "switching": "switching"}
_WORDS = ("Compressed air", "The heat store", "Demand response", "Hourly switching")
_ROWS = 10


def run(paper: Paper) -> None:
    paper.caveats.append(
        "Only the stores' sizes and a few prices are printed. Cables, loads, profiles, units and emission "
        "factors are stand-ins at the paper's scale, so compare the findings and not the totals."
    )
    if paper.batch.options.method == "deterministic":
        paper.caveats.append(
            "These runs are on the forecast, where the paper's figures are means over 10 scenarios. "
            "--method stochastic runs those, and takes far longer."
        )
    _table_4(paper)
    _table_5(paper)


def _loss_kwh(result: Result) -> float | None:
    case = result._case
    return None if result.loss_kw is None else result.loss_kw * case.periods * case.period_h


def _table_4(paper: Paper) -> None:
    labels, kinds = list(_ADDED), list(_ADDED.values())
    # A saving is proven by the bound of the run without the resource, so the last run needs no tight one.
    tasks = [
        paper.task(
            " + ".join(labels[:count]) or "none",
            {"uncertainty.assess": False},
            without=kinds[count:],
            gap=1e-4 if kinds[count:] else 2e-3,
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


def _table_5(paper: Paper) -> None:
    rows = [f"row {k}" for k in range(1, _ROWS + 1)]
    printed = [[paper.printed["Table V", row, quantity] for quantity in ("cost", "emission")] for row in rows]
    chosen = compromise(printed)
    paper.judge(
        "On the paper's own Table V, the fuzzy choice is row 7",
        rows[chosen] == "row 7",
        f"{rows[chosen]}, with a membership of {memberships(printed)[chosen].min():.3f}",
    )
    ours = front(paper.batch, paper.task("the front", objective="cost"), _ROWS)
    points = paper.keep(dict(zip(rows, ours.points, strict=False)))
    for row in rows:
        for quantity, unit in (("cost", "cent"), ("emission", "kg")):
            paper.compare("Table V", row, quantity, unit, getattr(points.get(row), quantity, None))
    if ours.compromise is None or len(points) < 2:
        paper.judge("Less emission costs more", None, "the front has fewer than two points")
        return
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
    _cleaner_dispatch(paper, cheapest, best)


def _cleaner_dispatch(paper: Paper, cheapest: Result, best: Result) -> None:
    def kwh(kind: str, column: str) -> list[float]:
        return [1e3 * r._case.period_h * series(r, kind, column).sum() for r in (cheapest, best)]

    bought = kwh("market", "buy_mw")
    released = kwh("caes", "discharge_mw")
    burnt = kwh("caes", "simple_cycle_mw")
    paper.judge(
        "A cleaner schedule buys less power",
        bought[1] < bought[0],
        f"{bought[1]:,.0f} kWh at the compromise, and {bought[0]:,.0f} at the least cost",
    )
    paper.judge(
        "A cleaner schedule runs compressed air in simple cycle only",
        released[1] < 0.01 * burnt[1],
        f"at the compromise, {burnt[1]:.0f} kWh in simple cycle and {released[1]:.0f} from the store",
    )
