"""Seeded random functions, traced without verification and compared with their evaluation by NumPy."""

import math
import re

import numpy as np
import pytest
from scipy import special

from control_smc.tracing.differentiation import compute_symbolic_jacobian
from control_smc.tracing.graph import Graph
from control_smc.tracing.program_builder import compile_expressions
from control_smc.tracing.trace import trace_function

# A grammar whose symbols are S (real scalar), B (boolean scalar), V (real 3-vector) and M (boolean 3-vector).
TERMINALS = {
    "S": "x[0]; x[1]; x[2]; u[0]; float(x[1]); x.tolist()[2]; t; a[0]; b[1, 0]; 0.7; np.float64(-1.3); 2",
    "B": "x[0] > 0.2; x[1] <= u[0]; float(x[2]) < 0.5; math.sin(x[0]) >= 0; a[1] > 0.1; True; np.False_",
    "V": "x; a; b[0]; x[::-1]; np.ones(3); np.arange(3)",
    "M": "x > 0.1; a < x; np.array([True, False, True])",
}
PRODUCTIONS = {
    "S": """S + S; S - S; S * S; S / (1 + abs(S)); -S; S ** 2; abs(S) ** 1.5; 1.5 ** np.tanh(S);
        S % 1.37; S // 0.913; S if B else S; S * B; 1.0 * (B + B); 1 * B + B; float(B) - B; sum([B, B]);
        np.sum(M); M.sum(); np.mean(M); max(S, S); min(S, S, 0.3); np.maximum(S, S);
        np.clip(S, -0.5, 0.8); np.where(B, S, S); np.sign(S); np.sin(S); math.cos(S); np.arctan2(S, 1.1);
        math.hypot(S, S, 1); np.expm1(np.tanh(S)); np.log1p(S ** 2); np.arcsinh(S);
        math.acosh(1.5 + abs(S)); np.arctanh(0.9 * np.sin(S)); np.cbrt(1 + abs(S)); math.erfc(S);
        np.sinc(S); np.logaddexp(S, S); special.expit(S); math.fma(S, S, S); math.remainder(S, 1.37);
        np.fmod(S, 1.37); round(S / 1.013); math.ceil(S / 1.013); math.copysign(S, 0.0137 + S);
        np.heaviside(S, 0.5); np.interp(S, [-1, 0.1, 1], [2, 0, 3]);
        np.interp(S, [0, 1, 2], [2, 0, 3], period=2.5); V[1]; V @ V; np.vecdot(V, V);
        np.linalg.norm(V + 0.1); np.linalg.norm(V, 1); np.linalg.norm(V, np.inf); V.max(); np.min(V);
        V.mean(); np.prod(V); math.fsum(V); np.polyval(V, S); np.count_nonzero(M); [S, S][int(B)]""",
    "B": """S < S + 0.0137; S + 0.0137 >= S; B & B; B | B; B ^ B; B and B; B or B; not B; B != B;
        np.logical_not(B); np.logical_or(B, B); M[0]; M.any(); np.all(M); all(M); ~M[2];
        M[0] + B; M[1] * B; np.isfinite(S)""",
    "V": """V + V; V * S; S - V; V * M; 1.0 * (M + M); M.astype(float) + M; np.array([S, S, 0.5]);
        np.array([B, B, 0.5]) + M; np.where(M, V, S); np.tanh(V); np.cross(V, V); np.cumsum(V);
        np.roll(V, 1); np.matvec(b, V); np.vecmat(V, b); b @ V; b.T.dot(V); np.einsum('ij,j', b, V);
        np.outer(V, V)[1]; np.r_[V[:2], S]; np.hstack([S, V[1:]]); np.full(3, 0.5 * S); np.minimum(V, V);
        V.clip(-1, 1); V.copy(); np.select([M, M], [V, V], 0.5);
        np.divide(V, x, out=np.zeros(3), where=x > 0.3); np.zeros_like(V) + S;
        np.linalg.solve(np.sin(b) + 4 * np.eye(3), V); np.maximum.accumulate(V)""",
    "M": """V > V + 0.0137; M & M; M | B; ~M; M + M; M * M; np.array([B, B, B]); np.where(M, M, M);
        np.roll(M, 1)""",
}
STATEMENTS = """a[1] = S; a[0] = B; a += V; a[:] = M; b[2] = V; b[:, 1] *= S; a[x > 0.4] = S;
    np.ravel(b)[4] = S; np.reshape(b, 9)[3] = S; np.split(b, 3)[0][0] = V; np.transpose(b)[0] = V;
    np.asarray(a)[2] = S; np.array(a)[2] = S; b.flatten()[0] = S; np.atleast_2d(a)[0, 0] = S;
    np.flip(a)[0] = S; np.fill_diagonal(b, S); np.copyto(a, V); np.put(a, 1, S); np.add(a, V, out=a);
    np.multiply(a, 2.0, a); np.add.at(a, [0, 0], 1.5); a.astype(float, copy=False)[0] = S;
    a.astype(float)[0] = S; np.real(a)[1] = S; a.fill(S); if B: a[2] = S; if B: return V"""


def expand_symbols(generator, text, depth):
    def expand_symbol(match):
        alternatives = (PRODUCTIONS if depth and generator.random() < 0.75 else TERMINALS)[match[0]]
        choice = generator.choice(alternatives.split(";")).strip()
        return f"({expand_symbols(generator, choice, max(depth - 1, 0))})"

    return re.sub(r"\b[SBVM]\b", expand_symbol, text)


def generate_model(seed):
    generator = np.random.default_rng(seed)
    statements = [text.strip() for text in generator.choice(STATEMENTS.split(";"), 3)]
    lines = [expand_symbols(generator, text, 1) for text in statements]
    lines.append(expand_symbols(generator, "return V + np.array([S, S, 0.0]) + a + b.sum(axis=0)", 2))
    source = "\n    ".join(["def model(t, x, u, params):", "a, b = np.zeros(3), np.eye(3)", *lines])
    scope = {"np": np, "math": math, "special": special}
    exec(source, scope)
    return scope["model"], source


@pytest.mark.parametrize("seed", range(100))
def test_trace_and_jacobian_match_numpy(seed):
    model, source = generate_model(seed)

    def evaluate_model(z):
        return np.array(model(float(z[0]), z[1:4].copy(), z[4:].copy(), {}), float)

    z = Graph().create_symbols(5)
    expressions = trace_function(model, z[0], z[1:4], z[4:], {}, 3)
    program = compile_expressions(z, expressions)
    points = np.random.default_rng(seed).uniform(-2, 2, (12, 5))
    for point in points:
        assert program(point) == pytest.approx(evaluate_model(point), rel=1e-9, abs=1e-11), source
    jacobian = compile_expressions(z, compute_symbolic_jacobian(expressions, z))(points[0]).reshape(3, 5)
    differences = [evaluate_model(points[0] + h) - evaluate_model(points[0] - h) for h in 1e-6 * np.eye(5)]
    assert jacobian == pytest.approx(np.transpose(differences) / 2e-6, rel=1e-5, abs=1e-6), source
