"""Arithmetic that the families share: log densities that keep their digits, series, and finite differences."""
