"""One distribution that is seen through intervals, on plain arrays and without PyMC.

The intervals' ends cut the line into `pieces`. The counts give the pieces' `masses`, and only the
prior informs the `inside` of each.
"""
