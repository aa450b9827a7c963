"""Scoring each matrix, and spending the budget."""
