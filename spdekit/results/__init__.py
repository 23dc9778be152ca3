"""What users get back: `Fit`, and the base that it shares with the results of the workflows."""
