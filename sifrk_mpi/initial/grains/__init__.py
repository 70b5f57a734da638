"""Labelled grains as the initial data of a family of order parameters."""
