"""The controller: what decides at a row of a history, in a backtest and on every day after."""
