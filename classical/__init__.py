"""JPEG, JPEG 2000 and the textbook methods behind them."""
