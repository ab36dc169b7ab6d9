"""A Griffe extension that shows the section "Example" of a docstring as an interpreter session."""

from typing import Any

import griffe


class Examples(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is not None:  # Griffe takes only the plural for code
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
