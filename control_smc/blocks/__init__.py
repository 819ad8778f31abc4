"""The public interfaces of a law: the python-control block, the stepper and the wiring."""
