"""`calibrate`: a model transform that makes a quantile likelihood claim what it knows."""
