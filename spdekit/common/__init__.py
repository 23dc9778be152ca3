"""Small tools that every layer uses: checks of options, notices, names, limits, reprs and the kernel compiler."""
