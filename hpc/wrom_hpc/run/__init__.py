"""A run plans, solves, compresses, projects, tests and reports. `pipeline` orders the stages."""
