import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg
from support import (
    AIRCRAFT,
    PLANTS,
    assert_same_roots,
    assert_stable_and_rejecting,
    build_controller,
    close_lti_loop,
    design_surface,
    make_random_plant,
    make_random_rotation,
    rescale_units,
    seeds,
    transform_states,
)

import control_smc as smc
from control_smc import progress
from control_smc.design import candidates


@pytest.mark.parametrize("variant", ["plain", "units", "redundant", "hidden", "discrete"])
@pytest.mark.parametrize("kind", PLANTS)
def test_each_kind_handles_scaled_redundant_nonminimal_and_discrete_plants(kind, variant):
    plant, generator = PLANTS[kind], np.random.default_rng(0)
    A, B, C = plant.A, plant.B, plant.C
    if variant == "units":
        plant = rescale_units(plant, generator)
    elif variant == "redundant":
        plant = ct.ss(A, np.c_[B, -2 * B[:, 0]], np.r_[C, 3 * C[:1]], 0)
    elif variant == "hidden":
        unobservable, uncontrollable = (
            np.outer([1, 0], np.ones(plant.ninputs)),
            np.outer(np.ones(len(C)), [0, 1]),
        )
        plant = ct.ss(linalg.block_diag(A, -7, -9), np.r_[B, unobservable], np.c_[C, uncontrollable], 0)
        plant = transform_states(plant, make_random_rotation(generator, plant.nstates))
    elif variant == "discrete":
        plant = plant.sample(0.005)
    surface = design_surface(plant)
    controller = smc.sliding_mode_controller(surface)
    assert_stable_and_rejecting(plant, controller)
    if variant == "discrete":  # sampling makes the relative degree one, so the kind may change
        assert controller.dt == 0.005
    else:
        assert surface.kind == kind
    if variant == "hidden":
        assert abs(surface.poles[:, None] - [-7, -9]).min(axis=0).max() < 1e-6


@given(seeds, st.integers(1, 6), st.integers(1, 3), st.integers(1, 4), st.booleans())
def test_random_plant_is_stabilised(seed, n, m, p, discrete):
    generator = np.random.default_rng(seed)
    plant = make_random_plant(generator, n, m, p)
    plant = rescale_units(plant.sample(0.1) if discrete else plant, generator)
    assert abs(close_lti_loop(plant, build_controller(design_surface(plant))).poles()).max() < 1


def test_fully_actuated_plant_has_no_sliding_poles():
    plant = make_random_plant(np.random.default_rng(0), 3, 3, 3)
    surface = smc.output_sliding_surface(plant, poles=[])
    assert len(surface.poles) == 0
    assert_stable_and_rejecting(plant, smc.sliding_mode_controller(surface))


@pytest.mark.parametrize("factor", [1e-4, 1e5])
@pytest.mark.parametrize("kind", PLANTS)
def test_time_unit_only_scales_poles(kind, factor):
    plant = PLANTS[kind]
    other = ct.ss(factor * plant.A, factor * plant.B, plant.C, 0)
    assert_same_roots(
        design_surface(other, kind=kind).poles, factor * design_surface(plant, kind=kind).poles, rtol=1e-4
    )


@pytest.mark.parametrize(
    "B, C, message",
    [
        ([[1], [0]], [[1, 1]], "not stabilisable: the mode at 2.5 is uncontrollable;"),
        ([[1], [1]], [[1, 0]], "not detectable: the mode at 2.5 is unobservable;"),
    ],
)
def test_error_names_hidden_unstable_mode(B, C, message):
    plant = transform_states(
        ct.ss(np.diag([-1, 2.5]), B, C, 0), make_random_rotation(np.random.default_rng(0), 2)
    )
    with pytest.raises(smc.DesignError, match=message):
        smc.output_sliding_surface(plant)


def test_moving_near_zero_warns_about_high_gain():
    plant = AIRCRAFT.copy()
    plant.C[2, 2] = 1e-7
    with pytest.warns(smc.DesignWarning, match="very high gain"):
        smc.output_sliding_surface(plant, [-2, -3], kind="static")
    assert_same_roots(smc.output_sliding_surface(plant, [-2], tol=1e-5).poles, [-2, -0.17956], atol=1e-4)


def test_unused_observer_poles_warn():
    with pytest.warns(smc.DesignWarning, match="observer_poles is unused"):
        smc.output_sliding_surface(AIRCRAFT, observer_poles=[-10])


def test_design_shows_progress_unless_disabled(monkeypatch, capsys):
    monkeypatch.setattr(progress, "DISPLAY_DELAY", 0)
    plant = make_random_plant(np.random.default_rng(3), 6, 2, 4)
    design_surface(plant, progress=False)
    assert capsys.readouterr().err == ""
    design_surface(plant)
    assert "designing the surface" in capsys.readouterr().err


@pytest.mark.parametrize("dt", [0.5, 0.01, 1e-3])
def test_elementwise_sampled_transfer_matrix_is_stabilised(dt):
    entries = [
        [ct.tf([2], [5, 6, 1]), ct.tf([1], [4, 5, 1])],
        [ct.tf([1, 1], [10, 7, 1]), ct.tf([3], [5, 1])],
    ]
    plant = ct.combine_tf([[entry.sample(dt) for entry in row] for row in entries])
    controller = build_controller(design_surface(plant, track=[0, 1]))
    assert smc.analyze(ct.combine_tf(entries), controller).disk_margin > 0.15


@pytest.mark.parametrize("modes", [20, 60])
def test_lightly_damped_nonminimum_phase_structure_is_stabilised(modes):
    generator = np.random.default_rng(modes)
    A = linalg.block_diag(*([[0, w], [-w, -2e-4 * w]] for w in np.sort(generator.uniform(0.5, 60, modes))))
    B, C = (
        generator.standard_normal((2, 2 * modes))
        * np.tile(10 ** generator.uniform(-7, 0, (modes, 1)), 2).ravel()
    )
    plant = ct.ss(A, B[:, None], C, 0)
    assert smc.analyze(plant, build_controller(design_surface(plant))).stable


def test_stable_plant_has_design_when_riccati_solver_fails(monkeypatch):
    def raise_linalg_error(request):
        raise linalg.LinAlgError

    monkeypatch.setitem(candidates.METHODS, "observer", raise_linalg_error)
    plant = PLANTS["observer"]
    assert abs(close_lti_loop(plant, build_controller(design_surface(plant))).poles()).max() < 1
    with pytest.raises(smc.DesignError, match="numerically uncontrollable"):
        design_surface(ct.tf(1, [1, 0, -1]))


def test_decoupled_axes_remain_decoupled():
    plant = ct.append(*(ct.ss([[0, 1], [0, -drag]], [[0], [1]], np.eye(2), 0) for drag in (0.1, 0.3)))
    controller = build_controller(smc.output_sliding_surface(plant, [-1, -1.5, -2, -2.5], track=[0, 2]), 0.01)
    run = smc.sampled_response(plant, controller, 10, reference=[1, 0])
    assert abs(run.y[2]).max() < 1e-6 and run.y[0, -1] == pytest.approx(1, abs=1e-3)
