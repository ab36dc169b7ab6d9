"""The dotted names of the BoTorch classes that need special care. Knowing them by name avoids a slow import."""

DETERMINISTIC = "botorch.models.deterministic.DeterministicModel"
HIGHER_ORDER = "botorch.models.higher_order_gp.HigherOrderGP"
KRONECKER_MULTITASK = "botorch.models.multitask.KroneckerMultiTaskGP"
LATENT_KRONECKER = "botorch.models.latent_kronecker_gp.LatentKroneckerGP"
LCEA = "botorch.models.contextual.LCEAGP"
LCEM = "botorch.models.contextual_multioutput.LCEMGP"
ORTHOGONAL_ADDITIVE = "botorch.models.additive_gp.OrthogonalAdditiveGP"
PAIRWISE = "botorch.models.pairwise_gp.PairwiseGP"

FLATTENED_STANDARDIZE = "botorch.models.higher_order_gp.FlattenedStandardize"
STANDARDIZE = "botorch.models.transforms.outcome.Standardize"
TRANSFORMED_POSTERIOR = "botorch.posteriors.transformed.TransformedPosterior"
