"""MSPFormat, in which the benchmark library MSPLib is written."""
