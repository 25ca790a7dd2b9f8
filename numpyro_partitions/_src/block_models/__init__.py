"""Block models: clusters of a network's nodes, with a rate of ties for each pair of clusters."""
