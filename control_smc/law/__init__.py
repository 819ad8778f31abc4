"""The control law as data and a step function, and its closed loop with a sampled plant."""
