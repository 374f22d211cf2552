"""StochOptFormat 1, the exchange format of SDDP.jl."""
