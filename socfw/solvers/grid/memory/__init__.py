"""The grid for a process whose next memory tells the noise.

A stage's decision then depends on the state and the next memory alone. So V, the least cost after the noise, is
optimised once at each grid point, and W is its average over the innovations, interpolated along the memory.
The decisions cost the same whatever the number of atoms.
"""
