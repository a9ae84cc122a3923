"""A Griffe extension for the API reference. A part of a case shows its fields, and not its helpers."""

from typing import Any

import griffe


class CaseFields(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        if cls.path.startswith("acnet.case.") and cls.docstring:
            cls.docstring.parser = griffe.Parser.google
            fields = [_row(member) for member in cls.all_members.values() if _is_field(member)]
            cls.docstring.parsed.append(griffe.DocstringSectionAttributes(fields, title="Fields:"))


def _is_field(member: Any) -> bool:
    return bool(
        "instance-attribute" in member.labels and member.docstring and not member.name.startswith("_")
    )


def _row(field: Any) -> griffe.DocstringAttribute:
    default = "**Required.**" if field.value is None else f"Default: `{field.value}`."
    return griffe.DocstringAttribute(field.name, description=f"{field.docstring.value} {default}")
