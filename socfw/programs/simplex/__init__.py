"""Our own dual simplex method, for a stage that is solved at many cases.

A case needs no pivot or a few, which cost far less than one call into HiGHS: benchmarks/brazil.py and cascade.py time
SDDP on these kernels against SDDP on warm-started HiGHS. `dual.py` has the algorithm.
"""
