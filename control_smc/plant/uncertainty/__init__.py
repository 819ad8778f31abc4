"""Uncertain plants: their instances, equilibria and worst cases."""
