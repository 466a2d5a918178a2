"""This package compresses snapshots into modes by proper orthogonal decomposition (POD)."""
