"""Progress bars for work that may take long."""

from typing import Any

# Work that is over sooner than this gets no bar, unless the user asks for one.
_DELAY_SECONDS = 2


def progress_bar(description: str, show: bool | None, steps: Any = None) -> Any:
    """A `tqdm` bar, over `steps` if given. If `show` is None, it appears after a delay, and only on a terminal."""
    from tqdm.auto import tqdm  # importing it is slow

    disable = None if show is None else not show
    delay = 0 if show else _DELAY_SECONDS
    return tqdm(steps, description, disable=disable, delay=delay, leave=False)
