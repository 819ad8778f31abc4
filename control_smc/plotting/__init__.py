"""Figures, drawn from arrays and labels. Users' names are shown as typed, never as mathematics."""
