"""Whole fits: several responses in turn, totals, new rows, log likelihoods and folds."""
