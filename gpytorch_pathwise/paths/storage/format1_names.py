"""The names that format 1 used, and what stands for each today."""

#: The classes that still exist, by their names in format 1, and their tags.
KEPT_CLASSES = {
    "GaussianPaths": "gaussian paths",
    "Stack": "stack",
    "Difference": "difference",
    "DeepPaths": "deep paths",
    "_Known": "deterministic member",
    "Encoder": "encoder",
    "Traced": "traced forward",
    "Scalar": "drop outputs",
    "NewBatch": "new batch",
    "BatchToOutputs": "batch to outputs",
    "TaskRows": "task rows",
    "AffineOutputs": "affine outputs",
    "MapInputs": "map inputs",
    "MapOutputs": "map outputs",
    "Outcome": "outcome transform",
    "Weighted": "term",
    "LocationScale": "location scale",
    "KernelUpdate": "posterior covariance",
    "Fourier": "fourier",
    "Mapped": "module basis",
    "TensorProduct": "tensor product",
    "Sections": "canonical basis",
    "_RadialSections": "canonical basis",
    "InterleavedBasis": "interleaved basis",
    "Called": "called kernel",
    "Native": "with operator",
    "Scaled": "scaled",
    "Product": "product",
    "Sum": "sum",
    "Radial": "radial",
    "Kronecker": "kronecker",
    "Finite": "finite rank",
    "Interleaved": "interleaved",
    "DiagonalRoot": "diagonal root",
    "DenseRoot": "dense root",
    "CirculantRoot": "circulant root",
    "KroneckerRoot": "kronecker root",
    "Galerkin": "galerkin",
    "Stencilled": "local basis",
    "Pencil": "pencil",
    "SparseMatrix": "sparse matrix",
    "Hats": "hat functions",
}

#: The classes that are now a `Formula`, and the tags of their functions.
FORMULA_CLASSES = {
    "RationalQuadratic": "rational quadratic",
    "RadialWithGradient": "radial with gradient",
    "Periodic": "periodic",
    "_Downsampled": "downsampled",
    "_Decay": "exponential decay",
    "_Bias": "fidelity bias",
    "_Eigenfunctions": "eigenfunctions",
    "Indicators": "indicators",
    "CubicGrid": "cubic grid",
    "BoxWaves": "box waves",
    "Harmonics": "harmonics",
    "NodeValues": "node values",
    "VertexValues": "vertex values",
    "Monomials": "monomials",
    "AffineInputs": "affine inputs",
}

#: The classes whose work other classes have taken over, and the tags by which `format1_upgrades` knows them.
REMOVED_CLASSES = {"Mix": "mix", "GalerkinRoot": "galerkin root", "_OnColumns": "on columns"}

TAGS = KEPT_CLASSES | FORMULA_CLASSES | REMOVED_CLASSES

#: The attributes, buffers and children that have been renamed, in every class.
RENAMED_MEMBERS = {
    "rates": "inverse_lengthscales",
    "spread": "scale_tril",
    "anchors": "train_inputs",
    "widths": "num_inputs",
    "steps": "transforms",
    "covariance": "kernel",
    "prior_draw": "prior_terms",
}

#: By tag, a buffer that may be None. It is then absent from the state.
OPTIONAL_BUFFERS = {"gaussian paths": "noise", "encoder": "constant", "traced forward": "constant", "fourier": "labels"}

#: By tag, the child that holds a module of the user, of GPyTorch or of BoTorch. Format 1 stored too little of such a
#: module to rebuild it.
FOREIGN_CHILDREN = {
    "traced forward": "model",
    "deterministic member": "model",
    "deep paths": "network",
    "called kernel": "kernel",
    "map inputs": "transform",
    "map outputs": "transform",
    "outcome transform": "transform",
    "module basis": "maps",
}
