"""Chains, from emcee."""
