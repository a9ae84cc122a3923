"""The comparison of a validation as LaTeX. It needs the packages booktabs and graphicx, and is all ASCII."""

import re
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence

from acnet.report.series import caveats, comparison_rows, exact_lines, models_not_reached
from acnet.report.users_grid import on_users_grid
from acnet.report.wording import MODELS_LEGEND
from acnet.results import Result, Validation
from acnet.results.series import not_reached

# In letters: a table that about fills a page's width, and the longest line of a row's name and of a cell.
_TABLE, _NAME, _CELL = 105, 30, 14
_SYMBOLS = {
    "α": "alpha", "β": "beta", "γ": "gamma", "δ": "delta", "ε": "varepsilon", "ζ": "zeta", "η": "eta",
    "θ": "theta", "ι": "iota", "κ": "kappa", "λ": "lambda", "μ": "mu", "µ": "mu", "ν": "nu", "ξ": "xi",
    "π": "pi", "ρ": "rho", "σ": "sigma", "τ": "tau", "υ": "upsilon", "φ": "varphi", "χ": "chi", "ψ": "psi",
    "ω": "omega", "Γ": "Gamma", "Δ": "Delta", "Θ": "Theta", "Λ": "Lambda", "Ξ": "Xi", "Π": "Pi", "Σ": "Sigma",
    "Φ": "Phi", "Ψ": "Psi", "Ω": "Omega", "±": "pm", "×": "times", "·": "cdot", "≤": "leq", "≥": "geq",
    "≈": "approx", "→": "to", "∞": "infty",
}  # fmt: skip
_MATH = {
    "−": "-",
    "$": r"\$",  # the one for text is a bitmap in a small TeX installation
    "°": r"^\circ",
    **{sign: f"\\{name}" for sign, name in _SYMBOLS.items()},
    **{sign: f"^{k}" for k, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{sign: f"_{k}" for k, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{sign: sign for sign in "<>|"},
}
_COMMANDS = {
    "\\": "textbackslash", "~": "textasciitilde", "^": "textasciicircum", "`": "textasciigrave",
    "–": "textendash", "—": "textemdash", "‘": "textquoteleft", "’": "textquoteright",
    "“": "textquotedblleft", "”": "textquotedblright", "…": "dots", "§": "S",
    "€": "texteuro", "£": "pounds", "¥": "textyen", "¢": "textcent",
    "ß": "ss", "æ": "ae", "Æ": "AE", "œ": "oe", "Œ": "OE", "ø": "o", "Ø": "O", "ł": "l", "Ł": "L", "ı": "i",
}  # fmt: skip
_SIGNS = {
    **{sign: f"${math}$" for sign, math in _MATH.items()},
    **{sign: f"\\{name}{{}}" for sign, name in _COMMANDS.items()},
    **{sign: f"\\{sign}" for sign in "#%&_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},  # at the start of a row, they would belong to the \\ before it
    '"': r"\texttt{\char34}",
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)


def escaped(text: str) -> str:
    """Text that pdflatex prints as it is. A letter that its standard fonts lack shows as its code point."""
    text = unicodedata.normalize("NFC", " ".join(text.split()))
    text = re.sub(r"(?<![^\s(])-(?=\d)|(?<=\de)-(?=\d\d\b)", "−", text)
    return re.sub(r"([-',])(?=\1)", r"\1{}", "".join(map(_letter, text)))  # no ligatures


def _letter(letter: str) -> str:
    if letter in _SIGNS or " " <= letter <= "~":
        return _SIGNS.get(letter, letter)
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if not (marks and base.isascii() and all(mark in _ACCENTS for mark in marks)):
        return f"{{[U+{ord(letter):04X}]}}"
    for mark in marks:
        base = f"\\{_ACCENTS[mark]}{{{base}}}"
    return base


def comparison(outcome: Validation) -> str:
    """One table or, if the models do not fit side by side, several. Each has its own notes."""
    outcome = on_users_grid(outcome)
    exact, models = outcome.exact, [result for result in outcome.models if not not_reached(result)]
    rows = comparison_rows(exact, models) if models else [["No model was reached."]]
    parts, label = _parts(rows), re.sub("[^A-Za-z0-9]+", "-", exact.name).strip("-")
    lines = [r"% Needs \usepackage{booktabs,graphicx}"]
    for n, columns in enumerate(parts, 1):
        which = f" (part {n} of {len(parts)})" * (len(parts) > 1)
        shown = [[row[0], *(row[k] for k in columns)] for row in rows]
        notes = _notes(outcome, [models[k - 1] for k in columns])
        lines += [
            r"\begin{table*}[tp]",
            rf"\caption{{{escaped(f'Comparison with the exact model on {exact.name}{which}.')}}}",
            rf"\label{{tab:{label}{f'-{n}' * (n > 1)}}}",
            r"\centering\footnotesize\setlength{\tabcolsep}{4pt}",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            r"\resizebox*{!}{\ifdim\totalheight>.7\textheight.7\textheight\else\totalheight\fi}{%",
            *_tabular(shown),
            "}}",
            r"\par\smallskip",
            r"\parbox{\linewidth}{\scriptsize\raggedright",
            "\\par\n".join(map(escaped, notes)) + r"\par}",
            r"\end{table*}",
        ]
    return "\n".join(lines) + "\n"


def _parts(rows: Sequence[Sequence[str]]) -> list[list[int]]:
    """The columns of each table: as few tables as fit, with about as many columns in each."""
    widths = [
        2 + max(len(line) for cell in column for line in _lines(cell, _CELL if k else _NAME))
        for k, column in enumerate(zip(*rows, strict=True))
    ]
    columns = range(1, len(widths))
    for count in columns:
        size = -(-len(columns) // count)
        parts = [list(columns[k : k + size]) for k in range(0, len(columns), size)]
        if all(widths[0] + sum(widths[k] for k in part) <= _TABLE for part in parts):
            return parts
    return [list(columns)]


def _lines(cell: str, most: int) -> list[str]:
    """A figure is never broken, and a name only if it is very long."""
    words = textwrap.wrap(cell, most, break_long_words=False, break_on_hyphens=False)
    return [line for word in words for line in textwrap.wrap(word, _NAME)] or [""]


def _tabular(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    yield rf"\begin{{tabular}}{{@{{}}l{'r' * (len(rows[0]) - 1)}@{{}}}}"
    yield r"\toprule"
    for k, (name, *cells) in enumerate(rows):
        first = r"\quad " * name.startswith(" ") + _cell(name.strip(), _NAME, "l")
        yield " & ".join([first, *(_cell(cell, _CELL, "r") for cell in cells)]) + r" \\"
        if k == 0 and len(rows) > 1:
            yield r"\midrule"
    yield r"\bottomrule"
    yield r"\end{tabular}%"


def _cell(text: str, most: int, side: str) -> str:
    if text == "-":
        return "--"
    lines = [escaped(line) for line in _lines(text, most)]
    stacked = r"\\".join(lines)
    return rf"\begin{{tabular}}[t]{{@{{}}{side}@{{}}}}{stacked}\end{{tabular}}" if lines[1:] else stacked


def _notes(outcome: Validation, models: Sequence[Result]) -> Iterator[str]:
    """Whatever changes the meaning of a figure. The single violations are left to the report."""
    exact = outcome.exact
    yield " ".join(line.strip().rstrip(".") + "." for line in exact_lines(exact))
    yield MODELS_LEGEND
    yield from models_not_reached(outcome)
    yield from exact.notes
    owners: dict[str, list[str]] = {}
    for result in models:
        for note in caveats(result, exact):
            owners.setdefault(note, []).append(result.model)
    yield from (f"{', '.join(names)}: {note}" for note, names in owners.items())
