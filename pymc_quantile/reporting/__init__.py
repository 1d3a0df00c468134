"""From draws to what a user sees: labelled arrays, summaries, tail answers, bands and printing."""
