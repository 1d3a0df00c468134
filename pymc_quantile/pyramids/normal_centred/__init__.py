"""`PyramidNormal`: the normal-centred model of §9.2, as one line in a PyMC model."""
