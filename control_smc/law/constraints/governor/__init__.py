"""The reference governor.

It accepts a reference change only if the reference model's predicted trajectory converges to an equilibrium
without violating a constraint.

`prediction` defines the governor's state vector z and its free response. `admissible_set` converts the
constraints to tables of bounds on z. At each sample these updates change z, in this order and within the
tables:

===================================== ========================================================================
`derivative_governor`                 accepts the part of r's derivatives from which the model can brake
`steady_state_target`                 finds the nearest feasible equilibrium, and allocates redundant inputs
`scalar_governor`, `vector_governor`  moves g towards that equilibrium, for one channel or for several
`disturbance_compensation`            corrects an output limit violation that a disturbance causes
===================================== ========================================================================

They are built on `ratio_test` and `active_set_qp`. `assembly` adds them to a law.
"""
