"""This package finds one control that serves all parameters."""
