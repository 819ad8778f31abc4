"""The scaled plant for design, its conversion to the user's units, and the removal of round-off entries."""
