"""Parameter distributions, sampling rules and tables of parameters."""
