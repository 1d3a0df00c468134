"""One distribution that is seen through intervals, on plain arrays and without PyMC.

The intervals' ends cut the line into `pieces`. The counts give the pieces' `masses`, and only a
prior speaks of the `inside` of each.
"""
