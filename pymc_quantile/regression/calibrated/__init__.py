"""`calibrate`: a model transform that makes the intervals of a quantile likelihood hold."""
