"""What every subject shares: input checks, labelled draws, bands, saving and PyMC's two series."""
