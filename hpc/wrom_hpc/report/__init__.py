"""This package writes report.html and draws its figures."""
