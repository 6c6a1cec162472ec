"""Subcontrollers as one C99 file, with no dependencies and no allocation.

Text from users appears only inside string literals, escaped byte by byte. Numbers are written in
hexadecimal, which a compiler reads back exactly.
"""

import re
from collections.abc import Iterable
from functools import cache
from typing import cast

import numpy as np

from ..._circuits.circuit import Subcontrollers
from ..._circuits.links import every_site
from ..._circuits.subcontroller import Subcontroller
from ..._numerics.arrays.stacks import Array

# ruff: noqa: E501 (lines of C)

_INTRODUCTION = """\
/* Subcontrollers exported by control_spatial.
 *
 * Site n has the arrays state, in and out, which start at zero. The labels of in and out are in
 * $_site<n>_inputs and $_site<n>_outputs: measurements and controls come before messages.
 * In each period a site
 *   1. puts its measurements, and the delayed messages that are due, into in;
 *   2. for each round r, calls $_site<n>_round<r>, sends the messages that the round wrote to
 *      out, and puts those that arrive without delay into in;
 *   3. calls $_site<n>_update, which writes its controls to out and advances its state.
 * $_wires lists the messages.
 */
"""

_PRODUCT = """\
/* One row of [A B; C D] times (state, in). */
static double $_row(const double *row, int states, int inputs, const double *state, const double *in)
{
    double sum = 0;
    for (int k = 0; k < states; k++) sum += row[k] * state[k];
    for (int k = 0; k < inputs; k++) sum += row[states + k] * in[k];
    return sum;
}

/* Output `output` of site `sender` is input `input` of site `receiver`, `delay` periods later. */
typedef struct { long sender, output, receiver, input, round, delay; } $_wire;
"""

_DRIVER = """\
/* The driver runs every site. y and u are the flat measurements and controls. */
typedef struct { double state[$_STATES + 1], in[$_INS + 1], out[$_OUTS + 1], line[$_LINE + 1]; } $_t;

void $_reset($_t *all)
{
    for (long k = 0; k <= $_STATES; k++) all->state[k] = 0;
    for (long k = 0; k <= $_INS; k++) all->in[k] = 0;
    for (long k = 0; k <= $_OUTS; k++) all->out[k] = 0;
    for (long k = 0; k <= $_LINE; k++) all->line[k] = 0;
}

void $_step($_t *all, const double *y, double *u)
{
    const $_wire *w, *end = $_wires + $_WIRES;
    double *line = all->line;
    for (long k = 0; k < $_MEASUREMENTS; k++) all->in[$_measured_at[k]] = y[k];
    for (w = $_wires; w < end; line += w->delay, w++)
        if (w->delay) all->in[$_in_at[w->receiver] + w->input] = line[w->delay - 1];
    for (int r = 0; r < $_ROUNDS; r++) {
        for (long n = 0; n < $_SITES; n++)
            $_rounds[n * $_ROUNDS + r](all->state + $_state_at[n], all->in + $_in_at[n], all->out + $_out_at[n]);
        for (w = $_wires; w < end; w++)
            if (!w->delay && w->round == r)
                all->in[$_in_at[w->receiver] + w->input] = all->out[$_out_at[w->sender] + w->output];
    }
    for (long n = 0; n < $_SITES; n++)
        $_updates[n](all->state + $_state_at[n], all->in + $_in_at[n], all->out + $_out_at[n]);
    for (long k = 0; k < $_CONTROLS; k++) u[k] = all->out[$_control_at[k]];
    for (w = $_wires, line = all->line; w < end; line += w->delay, w++) {
        for (long k = w->delay - 1; k > 0; k--) line[k] = line[k - 1];
        if (w->delay) line[0] = all->out[$_out_at[w->sender] + w->output];
    }
}
"""

_ARGUMENTS = "double *state, const double *in, double *out"


def c_source(subcontrollers: Subcontrollers, stem: str) -> bytes:
    """Return the file. Its names start with `stem`, made into an identifier."""
    if not subcontrollers.dt:
        raise ValueError(
            "C needs discrete time, and the subcontrollers are continuous; export "
            "realization.sample(Ts), or design for a sampled plant"
        )
    space = subcontrollers.measured.space
    sites = every_site(subcontrollers)
    outputs = cache(lambda site: (sites[site] if space.finite else subcontrollers.at(site)).outputs)
    wires = [
        (
            cast(int, port.sender) if space.finite else 0,
            outputs(port.sender).index(port.sent_as),
            n,
            len(own.measured) + k,
            port.delay,
        )
        for n, own in enumerate(sites)
        for k, port in enumerate(own.received)
    ]
    rounds = _rounds(sites, wires)
    count = 1 + max(int(each.max(initial=0)) for each in rounds)
    lines = [
        _INTRODUCTION,
        f"#define $_DT {float(subcontrollers.dt)!r}",
        f"#define $_ROUNDS {count}",
        f"#define $_WIRES {len(wires)}",
        "",
        _PRODUCT,
    ]
    tables: dict[bytes, int] = {}
    for n, own in enumerate(sites):
        lines += _site(n, own, rounds[n], count, tables)
    rows = [f"{{{a}, {b}, {c}, {d}, {rounds[a][b]}, {delay}}}" for a, b, c, d, delay in wires]
    lines.append(_array("const $_wire $_wires", rows, "{0, 0, 0, 0, 0, 0}"))
    if space.finite:
        lines += _driver(subcontrollers, sites, count, sum(wire[-1] for wire in wires))
    else:
        offsets = [", ".join(map(str, -np.atleast_1d(port.sender))) for port in sites[0].received]
        lines.append(
            "/* Every site runs site 0. A wire's sender is its receiver less its offsets. */"
        )
        lines += [f"#define $_AXES {space.ndim}", _array("const long $_offsets", offsets)]
    prefix = re.sub(r"^(?![A-Za-z])", "k", re.sub(r"[^A-Za-z0-9_]", "_", stem))
    return "\n".join([*lines, ""]).replace("$", prefix).encode("ascii")


def _rounds(sites: list[Subcontroller], wires: list[tuple[int, int, int, int, int]]) -> list[Array]:
    """Return for each output the first round by which all that it depends on has arrived."""
    rounds = [np.zeros(len(own.outputs), dtype=int) for own in sites]
    while True:
        known = [np.zeros(len(own.inputs), dtype=int) for own in sites]
        for sender, output, receiver, place, delay in wires:
            known[receiver][place] = 0 if delay else rounds[sender][output] + 1
        later = [
            ((own.system.D != 0) * at).max(axis=1, initial=0)
            for own, at in zip(sites, known, strict=True)
        ]
        for own, each in zip(sites, later, strict=True):
            each[: len(own.controls)] = 0
        if all(map(np.array_equal, later, rounds)):
            return rounds
        rounds = later


def _site(
    n: int, own: Subcontroller, rounds: Array, count: int, tables: dict[bytes, int]
) -> list[str]:
    A, B, C, D = own.system
    table = np.block([[A, B], [C, D]])
    order, inputs = B.shape
    name = f"$_site{n}"
    lines = [
        f"#define {name}_{key} {size}"
        for key, size in (("STATES", order), ("INS", inputs), ("OUTS", len(C)))
    ]
    lines += [
        _array(f"const char *const {name}_{key}", map(_literal, labels))
        for key, labels in (("inputs", own.inputs), ("outputs", own.outputs))
    ]
    if (which := tables.setdefault(table.tobytes(), n)) == n:
        lines.append(
            _array(
                f"const double $_table{n}",
                (", ".join(map(float.hex, row)) for row in table.tolist() if row),
            )
        )

    def row(index: object) -> str:
        return f"$_row($_table{which} + ({index}) * {order + inputs}, {order}, {inputs}, state, in)"

    unused = "    (void)state, (void)in, (void)out;"
    for r in range(count):
        due = [k for k in range(len(own.controls), len(C)) if rounds[k] == r]
        lines += [
            f"void {name}_round{r}(const {_ARGUMENTS})",
            "{",
            unused,
            *(f"    out[{k}] = {row(order + k)};" for k in due),
            "}",
        ]
    return [
        *lines,
        f"void {name}_update({_ARGUMENTS})",
        "{",
        f"    double next[{order + 1}];",
        f"    for (int k = 0; k < {len(own.controls)}; k++) out[k] = {row(f'{order} + k')};",
        f"    for (int k = 0; k < {order}; k++) next[k] = {row('k')};",
        f"    for (int k = 0; k < {order}; k++) state[k] = next[k];",
        "}",
        "",
    ]


def _driver(
    subcontrollers: Subcontrollers, sites: list[Subcontroller], rounds: int, line: int
) -> list[str]:
    y = subcontrollers.measured
    u = subcontrollers.controls
    everyone = range(len(sites))
    sizes = np.array([(len(own.system.A), len(own.inputs), len(own.outputs)) for own in sites])
    state, ins, outs = (np.cumsum(sizes, axis=0) - sizes).T
    totals = {"SITES": len(sites), "MEASUREMENTS": y.count, "CONTROLS": u.count, "LINE": line}
    totals.update(zip(("STATES", "INS", "OUTS"), sizes.sum(axis=0), strict=True))
    places = {"state": state, "in": ins, "out": outs}
    places.update(
        measured=ins[y.sites] + np.resize(y.ranks, y.count),
        control=outs[u.sites] + np.resize(u.ranks, u.count),
    )
    steps = (f"$_site{n}_round{r}" for n in everyone for r in range(rounds))
    return [
        *(f"#define $_{key} {size}" for key, size in totals.items()),
        *(_array(f"static const long $_{key}_at", map(str, at)) for key, at in places.items()),
        f"typedef void $_round(const {_ARGUMENTS});",
        f"typedef void $_update({_ARGUMENTS});",
        _array("static $_round *const $_rounds", steps),
        _array("static $_update *const $_updates", (f"$_site{n}_update" for n in everyone)),
        "",
        _DRIVER,
    ]


def _array(declaration: str, items: Iterable[str], last: str = "0") -> str:
    """C has no empty arrays, so each ends in one more item."""
    return "\n    ".join([f"{declaration}[] = {{", *(f"{item}," for item in items), last]) + "\n};"


def _literal(text: str) -> str:
    data = text.encode("utf-8", "surrogatepass")
    return (
        '"'
        + "".join(chr(b) if re.fullmatch(rb"[\w \[\]]", bytes([b])) else f"\\{b:03o}" for b in data)
        + '"'
    )
