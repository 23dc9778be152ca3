"""Precision matrices as the engine sees them: `Gmrf`, and the forms that several models share."""
