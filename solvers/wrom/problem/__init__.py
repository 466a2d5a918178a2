"""From a job file to a checked problem whose every coefficient is affine in the parameters."""
