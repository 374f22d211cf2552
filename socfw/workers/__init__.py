"""Running a study's tasks on threads, processes or Dask, with checkpoints."""
