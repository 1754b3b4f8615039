"""Markdown tables and plots of a study's results."""
