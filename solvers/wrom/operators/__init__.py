"""Assembled affine terms as plain arrays, with their rows spread over ranks."""
