"""The inside of a backtest: rows, refits, episodes and perfect foresight."""
