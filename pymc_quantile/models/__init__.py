"""The one-call fits and the defaults that they choose."""
