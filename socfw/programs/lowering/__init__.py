"""From a stage's expressions to a convex program, by the rules of disciplined convex programming."""
