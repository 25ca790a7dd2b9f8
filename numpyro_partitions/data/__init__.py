"""Tables, networks and trees as arrays: the only code that reads files."""
