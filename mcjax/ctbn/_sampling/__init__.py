"""Importance sampling of paths, and the acceptor that it learns."""
