"""Reads estimation problems in the PEtab format (Schmiester et al. 2021), with their SBML models."""
