"""The grid under a process: its memory is a chain, whose nodes are the knots of the memory's axes.

No decision moves the memory. So a backup decides once at each state and each of the chain's *cases*, a noise with
the memory that it leaves, and takes a product with the chain's tables. The atoms cost nothing there.
"""
