"""This package holds assembled affine terms as plain arrays, with rows spread over ranks."""
