"""The verdict on any outcome. Studies that solve several times sum up their results."""

from acnet.errors import listing
from acnet.report.figures.series import varied
from acnet.report.page.verdict import Tone, Verdict, check, counted, decided, goal, of_result, proof, tiles
from acnet.report.summary import amount, percent
from acnet.results import Outcome, Points, Result, Validation
from acnet.results.series import Reproduction


def verdict(outcome: Outcome) -> Verdict:
    if isinstance(outcome, Result):
        return of_result(outcome)
    if isinstance(outcome, Validation):
        return _validation(outcome)
    assert isinstance(outcome, Points)
    if isinstance(outcome, Reproduction):
        return _reproduction(outcome)
    if outcome.study != "pareto":
        return _sweep(outcome.points)
    return of_result(outcome.points[0]) if outcome.compromise is None else _front(outcome, outcome.compromise)


def _validation(outcome: Validation) -> Verdict:
    exact, models = outcome.exact, outcome.models
    hold = [r.model for r in models if r.verified]
    fail = [r.model for r in models if r.objective is not None and not r.verified]
    mute = [r.model for r in models if r.objective is None]
    sentences = [
        f"{words}: {listing(names, 20)}."
        for words, names in (("Holds", hold), ("Breaks a limit or a law", fail), ("Gave no answer", mute))
        if names
    ]
    own = of_result(exact)
    figures = [("Plans that hold", f"{len(hold)} of {len(models)}", "under the exact physics")]
    if errors := [(x, r.model) for r in models if (x := r.details["objective_error_share"]) is not None]:
        error, model = max(errors, key=lambda pair: abs(pair[0]))
        figures.append((f"Largest error in {goal(exact)}", f"{100 * error:+z.2f}%", f"by the {model} model"))
    if exact.objective is None:
        sentences.append(f"The exact model has no answer to compare with. {own.headline}")
    else:
        value = amount(exact.objective, exact.objective_unit)
        sentences.append(f"The exact model's {goal(exact)} is {value}. {check(exact)} {proof(exact)}")
        figures += [
            (f"Exact {goal(exact)}", value, own.badge.lower()),
            ("Gap", percent(exact.gap), "of the exact answer"),
        ]
    which = f"{len(hold)} of {counted(len(models), 'model')}" if hold else "No model"
    headline = f"{which} give{'s' * (len(hold) < 2)} a plan that holds in the real network."
    badge = f"{len(hold)} of {len(models)} verified"
    return Verdict(own.tone if len(hold) == len(models) else "mixed", badge, headline, sentences, figures)


def _standing(points: list[Result], noun: str) -> tuple[Tone, str, str]:
    """The tone, the badge, and a sentence on how far the points are checked and proven."""
    answered = [point for point in points if point.objective is not None]
    verified, gaps = sum(point.verified for point in points), [point.gap for point in answered]
    sentence = f"{verified} of {counted(len(points), noun)} passed a check under the exact physics."
    if known := [gap for gap in gaps if gap is not None]:
        sentence += f" The largest gap is {percent(max(known))}"
        sentence += "." if len(known) == len(gaps) else f", and it is unknown for {len(gaps) - len(known)}."
    for status, words in (("infeasible", "Proven infeasible"), ("unknown", "Undecided")):
        count = sum(point.status == status for point in points)
        sentence += f" {words}: {counted(count, noun)}." * bool(count)
    proven = all(point.verified and point.status == "optimal" and point.model == "exact" for point in points)
    return (
        "good" if proven else "mixed" if verified else "bad",
        f"{verified} of {len(points)} verified",
        sentence,
    )


def _front(outcome: Points, k: int) -> Verdict:
    points, chosen = outcome.points, outcome.points[k]
    tone, badge, standing = _standing(points, "point")
    unit, cheapest, cleanest = chosen.objective_unit, points[0], points[-1]
    headline = f"The compromise costs {amount(chosen.cost, unit)} and emits {amount(chosen.emission, 'kg')}."
    sentences = [] if chosen.model == "exact" else [f"These are the figures of the {chosen.model} model."]
    if len(points) > 1:
        ends = [f"{amount(p.cost, unit)} and {amount(p.emission, 'kg')}" for p in (cheapest, cleanest)]
        sentences.append(
            f"The front runs from the cheapest plan, at {ends[0]}, to the cleanest, at {ends[1]}."
        )
    if k > 0:
        more, less = (
            (chosen.cost or 0) - (cheapest.cost or 0),
            (cheapest.emission or 0) - (chosen.emission or 0),
        )
        sentences.append(
            f"The compromise, point {k}, pays {amount(more, unit)} more to emit {amount(less, 'kg')} less."
        )
    return Verdict(tone, badge, headline, [*sentences, *decided(chosen), standing], list(tiles(chosen)))


def _sweep(points: list[Result]) -> Verdict:
    tone, badge, standing = _standing(points, "point")
    answered = sorted((p for p in points if p.objective is not None), key=lambda p: p.objective or 0.0)
    if not answered:
        return Verdict(tone, "No answer", "No point of the sweep has a plan.", [standing])
    names, low, high = varied(points), answered[0], answered[-1]
    figures = [
        (
            f"{word} {goal(point)}",
            amount(point.objective, point.objective_unit),
            ", ".join(f"{name} = {point.details['parameters'][name]}" for name in names),
        )
        for word, point in (("Lowest", low), ("Highest", high))
    ]
    figures.append(("Points with a plan", f"{len(answered)} of {len(points)}", ""))
    where = "" if low.model == "exact" else f" in the {low.model} model"
    headline = f"The {goal(low)} runs from {amount(low.objective)} to {figures[1][1]}{where}."
    return Verdict(tone, badge, headline, [f"The sweep varies {listing(names)}.", standing], figures)


def _reproduction(outcome: Reproduction) -> Verdict:
    tone, badge, standing = _standing(outcome.points, "run")
    holds = [finding.holds for finding in outcome.findings]
    figures = [
        (label, str(holds.count(value)), "")
        for label, value in (("Findings that hold", True), ("That do not", False), ("Undecided", None))
    ]
    tone = "mixed" if tone == "good" and not all(holds) else tone
    verb = "holds" if holds.count(True) == 1 else "hold"
    headline = f"{holds.count(True)} of the paper's {counted(len(holds), 'finding')} {verb} here."
    return Verdict(
        tone, badge, headline, [f"The paper: {outcome.paper}", *outcome.caveats, standing], figures
    )
