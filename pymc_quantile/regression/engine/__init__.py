"""The one solver behind every large-sample regression. `solver` has its equations."""
