"""Assembly of a control law from its components, and initialisation of its state."""
