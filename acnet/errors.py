"""The one exception that users are meant to catch, and helpers that word its messages."""

import difflib
from collections.abc import Iterable, Sequence
from itertools import islice


class InputError(Exception):
    """Bad input or usage. Each of `problems` names the file, the place and the cause."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


def hint(word: object, options: Iterable[object], otherwise: str = "") -> str:
    """'; did you mean ...?' if an option is close to the word."""
    spelled = {str(option).casefold(): option for option in islice(options, 5000)}
    close = difflib.get_close_matches(str(word).casefold()[:100], spelled, n=1, cutoff=0.7)
    return f"; did you mean {spelled[close[0]]}?" if close else otherwise


def choices(word: object, options: Iterable[object]) -> str:
    """The near miss, or else the first few options."""
    names = [str(option) for option in options]
    listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    return hint(word, names, f"; choose from {listed}" if names else "")


def listing(names: Sequence[object], most: int = 8) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + more
