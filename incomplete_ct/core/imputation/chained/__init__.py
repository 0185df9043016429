"""Chained equations: their terms, their priors, and the chains that draw from them."""
