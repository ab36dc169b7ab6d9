"""Read a GPyTorch or BoTorch model into a plain description. Only this folder knows their internals."""
