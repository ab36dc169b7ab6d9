"""Paths inside a parent module can be compiled and exported."""

import io

import pytest
import torch
from helpers import close
from test_module import parent_of

# Tracing takes seconds, so it runs on one of each class of paths, basis and encoder.
TRACED = ["SingleTaskGP: outputs", "ModelListGP", "MultiTaskGP", "ExactGP: network", "difference", "given function"]


@pytest.mark.parametrize("kind", [*TRACED, "deep", "MultitaskKernel"])
def test_compiles_whole_and_once(kind):
    parent, T = parent_of(kind)
    torch.compiler.reset()
    compiled = torch.compile(parent, fullgraph=True, dynamic=True, backend="aot_eager")
    compiled(T.repeat(3, 1).requires_grad_())
    with torch.compiler.set_stance("fail_on_recompile"):
        for X in (T.repeat(7, 1).requires_grad_(), T.repeat(99, 1).requires_grad_()):
            close(*((values := f(X), torch.autograd.grad(values.sum(), X)) for f in (compiled, parent)))


@pytest.mark.parametrize(("kind", "strict"), [*zip(TRACED, [True, False] * 3), ("MultiTaskGP", False)])
def test_exports_for_any_number_of_points(kind, strict):
    parent, T = parent_of(kind)
    sizes = ({0: torch.export.Dim("points", max=10**6)},)
    torch.export.save(torch.export.export(parent, (T,), dynamic_shapes=sizes, strict=strict), file := io.BytesIO())
    loaded = torch.export.load(io.BytesIO(file.getvalue()))
    assert "gpytorch_pathwise" not in str([node.target for node in loaded.graph.nodes])
    close(loaded.module()(T.repeat(9, 1)), parent(T.repeat(9, 1)))


@pytest.mark.parametrize("kind", ["ExactGP", "SingleTaskGP: outputs"])
def test_onnx(kind, tmp_path):
    import onnxruntime

    parent, T = parent_of(kind)
    torch.onnx.export(parent.float().eval(), (T.float(),), tmp_path / "paths.onnx", input_names=["X"], verbose=False)
    (values,) = onnxruntime.InferenceSession(tmp_path / "paths.onnx").run(None, {"X": T.float().numpy()})
    close(torch.from_numpy(values), parent(T), 1e-4)
