"""The main job: plan, solve, compress, project, test and report. `pipeline` has the order."""
