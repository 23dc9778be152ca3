"""The parts of audit.py: random models, their exact posteriors, and the comparison of a fit with those."""
