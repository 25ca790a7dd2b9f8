"""Reading the results of games from tables as people keep them."""
