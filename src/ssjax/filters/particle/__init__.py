"""Particle filters that sample the state itself, and so run on models of any form."""
