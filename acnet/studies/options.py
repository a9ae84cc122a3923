"""The options of a study as a type for its keyword arguments."""

from typing import TypedDict, get_type_hints

from acnet.options import Options

Keywords = TypedDict("Keywords", get_type_hints(Options), total=False)  # type: ignore[misc]
