"""What users hold after fitting: the base of all results, `Fit`, and their summaries and plots."""
