"""A few controls against a tabulated cost-to-go: intervals, line searches and their compiled kernels."""
