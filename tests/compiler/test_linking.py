"""Linking where large arenas have left holes all over the address space."""

import ctypes
import math
import mmap
import random

from odesens.compiler import machine


def sine_of_a_sum(terms):
    lines = [f"%x{i + 1} = fadd double %x{i}, {i}.5" for i in range(terms)]
    lines += [f"%y = call double @sin(double %x{terms})", "ret double %y"]
    text = "declare double @sin(double)\ndefine double @run(double %x0) {\n" + "\n".join(lines) + "\n}"
    return machine.translate(text, optimise=False)


def test_code_finds_its_constants_in_a_fragmented_address_space():
    codes = {terms: sine_of_a_sum(terms) for terms in (3, 3000, 20_000)}
    dice, reserved, linked = random.Random(1), [], []
    for _ in range(1500):
        reserved.append(mmap.mmap(-1, dice.choice([2**12, 2**13, 2**16, 2**27, 2**30]), prot=0))
        terms = dice.choice(list(codes))
        linked.append(machine.link(codes[terms], {}, "run"))
        run = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(linked[-1]["run"])
        assert abs(run(0.0) - math.sin(terms**2 / 2)) < 1e-12
        for kept in (reserved, linked):
            if dice.random() < 0.5:
                kept.pop(dice.randrange(len(kept)))
