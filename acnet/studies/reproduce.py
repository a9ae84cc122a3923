"""Each paper's experiments, with our figures beside its own. docs/reference/cases.md has the outcome."""

from importlib import import_module
from typing import Any

from acnet.errors import InputError, choices
from acnet.io.casefile import builtin
from acnet.options import Options
from acnet.results.series import Reproduction
from acnet.studies.batch import Batch
from acnet.studies.combinations import refuse
from acnet.studies.papers.paper import FIGURES, Paper
from acnet.studies.study import saved


def reproduce(name: str, **options: Any) -> Reproduction:
    """Run the experiments of a built-in case's paper, and judge its findings by the answers.

    Args:
        name: "hub21", "hydro-pv-wind", "hydrogen6", "microgrid10" or "thermal-storage".
        **options: As for `solve`. They replace the experiments' own. With `out`, a rerun resumes.

    Returns:
        The runs as `points`, with the `comparisons`, `findings` and `caveats`.
    """
    known = {case: folder for case, folder in builtin.folders().items() if (folder / FIGURES).is_file()}
    if name not in known:
        raise InputError(f"there is no paper for {name!r}{choices(name, known)}")
    recipe = import_module(f"acnet.studies.papers.{name.replace('-', '_')}")
    settings = Options.of({"method": recipe.METHODS[0]} | options, reproduce)
    case = builtin.variant(f"{name}/paper.yaml") or known[name]
    batch = Batch("reproduce", case, settings)
    refuse("reproduce", settings, batch.loaded.case, methods=recipe.METHODS)
    paper = Paper(batch, known[name], options)
    recipe.run(paper)
    return saved(paper.outcome(recipe.PAPER), batch.options)
