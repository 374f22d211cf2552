"""Expression graphs: built by running code on symbols, then evaluated and analysed."""
