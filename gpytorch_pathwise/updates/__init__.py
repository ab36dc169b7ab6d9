"""From a prior draw and evidence to the update that makes it a posterior draw."""
