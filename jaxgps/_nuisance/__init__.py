"""Nuisance models: of the exposure, of the outcome given the covariates, and of dropout."""
