"""Write api.md from the package's docstrings: `python docs/reference.py`. A test keeps the two in step."""

import inspect
import re
from pathlib import Path

import gpytorch_pathwise as pw

MEMBERS = {
    "Paths": ["forward", "prior", "update", "__getitem__", "compile", "condition", "from_state_dict"],
    "FourierFeatures": ["forward"],
    "Update": ["weights", "forward", "rsample", "from_tensors"],
    "SparseUpdate": ["from_tensors"],
    "PathSampler": ["sample", "rsample"],
    "ThompsonSampling": ["redraw"],
    "PseudoDataStrategy": ["pseudo_targets", "pseudo_noise"],
    "Solver": ["factorize", "share"],
    "Factorization": ["solve"],
    "Noise": ["independent", "variances", "plus", "add_to"],
    "Patch": ["undo"],
    "Conv2d": ["forward", "sample", "mean", "kl_divergence", "initialize"],
}


def entry(name, value, level):
    plain = (
        isinstance(value, property) or value is pw.Paths or (inspect.isclass(value) and issubclass(value, Exception))
    )
    arguments = [] if plain else [p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values()]
    call = "" if plain else str(inspect.Signature([p for p in arguments if p.name != "self"]))
    call = re.sub(r"<function (\w+) at \w+>", r"\1", call)
    text = re.sub(r"^    (\w[\w, ]*): ", r"- `\1`: ", inspect.getdoc(value), flags=re.M)
    text = re.sub(r"^ {4,}", "  ", text, flags=re.M).replace("Returns:\n  ", "Returns: ")
    return f"{'#' * level} `{name}{call}`\n\n{text}\n"


def page():
    parts = [
        "# API reference\n\nThese are all the public names, but for [the Ax strategy](botorch.md#ax). "
        "`docs/reference.py` writes this page from the docstrings.\n"
    ]
    for prefix, module in [
        ("pw", pw),
        *(
            (f"pw.{name}", getattr(pw, name))
            for name in ("features", "updates", "solvers", "kernels", "deep", "diagnostics", "compat")
        ),
    ]:
        parts.append(f"## {prefix}\n")
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                parts.append(entry(f"{prefix}.{name}", value, 3))
                parts += [entry(f"{name}.{member}", getattr(value, member), 4) for member in MEMBERS.get(name, [])]
    return "\n".join(parts)


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page())
