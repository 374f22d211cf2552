"""SDDP with integers, whose cost-to-go is not convex. `backward.py` chooses the cuts."""
