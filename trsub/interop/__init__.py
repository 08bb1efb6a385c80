"""Adapters for neighbouring libraries."""
