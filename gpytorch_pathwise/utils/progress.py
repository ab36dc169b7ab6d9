"""Progress bars for work that may take long."""

from typing import Any


def progress_bar(description: str, show: bool | None, steps: Any = None) -> Any:
    """A `tqdm` bar, over `steps` if given. If `show` is None, it appears after two seconds, and only on a terminal."""
    from tqdm.auto import tqdm  # importing it is slow

    return tqdm(steps, description, disable=None if show is None else not show, delay=0 if show else 2, leave=False)
