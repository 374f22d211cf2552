"""What the optimum lies between: a first bound, a survey of the policy, and an inner approximation."""
