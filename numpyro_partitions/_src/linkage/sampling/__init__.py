"""Drawing partitions from the pair model, one part of the table at a time."""
