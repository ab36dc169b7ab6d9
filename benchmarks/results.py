"""Results of long runs, kept in a file so that a run can resume."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

FOLDER = Path(__file__).parent / "results"


class Results:
    """A file with one line of JSON for each finished trial."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def find(self, **key: Any) -> list[dict[str, Any]]:
        """The stored trials whose entries equal those of `key`."""
        if not self.path.exists():
            return []
        trials = [json.loads(line) for line in self.path.read_text().splitlines()]
        return [trial for trial in trials if key.items() <= trial.items()]

    def find_or_run(self, run: Callable[[], dict[str, Any]], **key: Any) -> dict[str, Any]:
        """The trial with this key. If it is not stored yet, `run` gives its results, which are then stored."""
        stored = self.find(**key)
        if stored:
            return stored[0]
        trial = {**key, **run()}
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a") as file:
            file.write(json.dumps(trial) + "\n")
        return trial
