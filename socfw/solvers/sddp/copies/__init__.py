"""The cuts outside a trainer: as arrays, in a checkpoint, and on other machines."""
