"""The errors for a state that cannot be opened, in any format."""

#: The key of the entry by which a state is checked.
CHECKS = "checks"

_MAX_LISTED_DIFFERENCES = 3  # enough to recognise the cause; one other kernel can make dozens


def damaged_state_error(problem: str) -> RuntimeError:
    """The error for a state that `state_dict()` cannot have written."""
    return RuntimeError(f"state_dict is damaged: {problem}. Store the draws again, with all that state_dict() gives.")


def changed_state_error(problem: str) -> RuntimeError:
    """The error for a state whose tensors are well formed, but are not those that were stored."""
    return RuntimeError(
        f"state_dict is damaged or was edited: {problem}. If the change is meant, delete the state's entry "
        f"{CHECKS!r} (under the prefix of the draws, if any), and it loads unchecked."
    )


def other_values_error(problem: str) -> RuntimeError:
    """The error for draws that have the stored tensors, but not the stored values."""
    return RuntimeError(
        f"The draws in state_dict would not give the values that they were stored with: {problem}. A state holds no "
        "code, NumPy arrays or other Python objects. Load it into draws from a model in which those are the same, "
        "and keep what depends on the data in buffers. If the change is meant, delete the state's entry "
        f"{CHECKS!r} (under the prefix of the draws, if any), and it loads unchecked."
    )


def needs_model_error(class_name: str) -> RuntimeError:
    """The error for rebuilding, without a receiver, draws that run the code of the class `class_name`."""
    return RuntimeError(
        f"These draws hold a module that is not stored as tensors alone, {class_name}, so they cannot be rebuilt "
        "without the model. Draw again from a model with the same classes and shapes, and call "
        "load_state_dict(state) on those draws."
    )


def another_model_error(differences: list[str]) -> RuntimeError:
    """The error for a state that does not fit the paths that it is loaded into."""
    listed = "; ".join(differences[:_MAX_LISTED_DIFFERENCES])
    return RuntimeError(
        f"state_dict comes from paths of another model: {listed}. Load it into paths drawn from a "
        "model with the same classes and shapes, or use pw.Paths.from_state_dict."
    )
