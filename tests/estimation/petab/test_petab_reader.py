"""PEtab problems of our own against their closed forms, and files that must be refused."""

import json
import shutil
from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from commands import odesens
from places import ROOT
from scipy import optimize, stats

import odesens as ods
from odesens.core.model.experiments import parts
from odesens.core.parameters import describe
from odesens.estimation.petab import rates, reader
from odesens.methods.calls.traced_problems import blueprint

libsbml = pytest.importorskip("libsbml")
pytest.importorskip("petab")

EXAMPLE = ROOT / "examples" / "phosphorylation"
MEASURED = pd.read_csv(EXAMPLE / "measurements.tsv", sep="\t")
TIGHT = {"rtol": 1e-10, "atol": 1e-12}
COMP = "http://www.sbml.org/sbml/level3/version1/comp/version1"
formula = libsbml.parseL3Formula


@jax.jit
def closed_form(p):
    basal, ligand, off, scale = 10 ** p[:4]
    on = basal + ligand * np.where(MEASURED["simulationConditionId"] == "low", 1.0, 5.0)
    first, last = basal / (basal + off), on / (on + off)
    level = last + (first - last) * jnp.exp(-(on + off) * MEASURED["time"].to_numpy())
    return -jnp.sum(jax.scipy.stats.norm.logpdf(MEASURED["measurement"].to_numpy(), scale * level, p[4]))


@pytest.fixture
def changed(tmp_path):
    """Reads a copy of the example, with texts replaced in its tables and its model edited."""

    def read(edit=None, **tables):
        folder = shutil.copytree(EXAMPLE, tmp_path / "copy", dirs_exist_ok=True)
        for name, (old, new) in tables.items():
            (path,) = folder.glob(f"{name}.*")
            assert old in path.read_text()
            path.write_text(path.read_text().replace(old, new))
        if edit:
            document = libsbml.readSBMLFromFile(str(folder / "model.xml"))
            edit(document.getModel())
            libsbml.writeSBMLToFile(document, str(folder / "model.xml"))
        return ods.read_petab(folder / "problem.yaml")

    return read


def test_the_example_has_its_hessian_and_one_structure(changed):
    model = changed()
    assert model.names == ("k_basal", "k_ligand", "k_off", "scale", "sigma")
    np.testing.assert_allclose(
        [model.p, *model.bounds], [[-1, -1, 0, 1, 1], [-3, -3, -3, 0, 0.01], [1, 1, 1, 3, 10]]
    )
    found = ods.hessian(model.problem, model.p, **TIGHT)
    assert found.value == pytest.approx(float(closed_form(model.p)), rel=1e-9)
    np.testing.assert_allclose(found.gradient, jax.jit(jax.grad(closed_form))(model.p), rtol=1e-7)
    np.testing.assert_allclose(found.hessian, jax.jit(jax.hessian(closed_form))(model.p), rtol=1e-6)
    assert len({blueprint(own, describe(q)[0]).structure for own, q in parts(model.problem, model.p)}) == 1


def test_the_command_fits_the_example(tmp_path, monkeypatch):
    monkeypatch.setenv("ODESENS_CACHE", str(tmp_path / "cache"))
    odesens("fit", str(EXAMPLE / "problem.yaml"), "--out", str(tmp_path / "out"))
    saved = json.loads((tmp_path / "out" / "fit.json").read_text())
    best = optimize.minimize(
        jax.value_and_grad(closed_form), [-1.3, -0.5, -0.4, 1.3, 0.3], jac=True, tol=1e-10
    )
    assert saved["value"] == pytest.approx(best.fun, abs=1e-6)
    assert saved["p"]["k_ligand"] == pytest.approx(best.x[1], abs=1e-5)
    residuals = pd.read_csv(tmp_path / "out" / "residuals.csv")
    assert list(residuals["data"]) == list(MEASURED["measurement"]) and set(residuals["output"]) == {"blot"}


def test_a_prior_is_cut_off_at_the_bounds(changed):
    row, columns = "\nk_basal\tlog10\t0.001\t10\t0.1\t1", "\tobjectivePriorType\tobjectivePriorParameters"
    model = changed(parameters=(row, f"{columns}{row}\tparameterScaleNormal\t0;2"))
    expected = closed_form(model.p) - stats.truncnorm(-1.5, 0.5, 0, 2).logpdf(-1)
    assert ods.value(model.problem, model.p, **TIGHT).value == pytest.approx(float(expected), rel=1e-9)


def rule(model, name, math, create="createAssignmentRule"):
    made = getattr(model, create)()
    made.setVariable(name)
    made.setMath(formula(math))


def event(model, trigger="pP > 2", **assignments):
    made = model.createEvent()
    made.setUseValuesFromTriggerTime(True)
    condition = made.createTrigger()
    condition.setMath(formula(trigger)), condition.setInitialValue(True), condition.setPersistent(True)
    for name, math in assignments.items():
        assignment = made.createEventAssignment()
        assignment.setVariable(name), assignment.setMath(formula(math))
    return made


def law(math):
    return lambda model: model.getReaction("off").getKineticLaw().setMath(formula(math))


def rates_at(model, x, t=0.0):
    """The right-hand side of the experiment "low", where P turns to pP at the rate 0.2 and back at 1."""
    problem, q = parts(model.problem, model.p)[0]
    return jax.jit(problem.rhs)(t, np.array(x), q)


@pytest.mark.parametrize(
    ("math", "value"),
    [
        ("rem(-7 * pP, 4) + quotient(7 * pP, 2) + root(3, 4 * pP) + log(2, 8 * pP)", -2 + 7 + 2 + 4),
        ("piecewise(1, pP > 3, 5, pP > 1 && !(time >= 1), 7) - -P / pP / 2", 5.75),
        ("max(P, pP, 1) * abs(-pP) + sec(0 * P) + factorial(P) + (P < pP) + ceil(P / pP)", 6 + 1 + 6 + 0 + 2),
        (
            "arcsec(pP) / pi + ln(exp(P)) + log10(50 * pP) + sqrt(2 * pP) + (1 < pP < P)",
            1 / 3 + 3 + 2 + 2 + 1,
        ),
        ("on + pP^-2 + exponentiale^0 + avogadro / 6.02214179e23", 1.2 + 0.25 + 2),
    ],
)
def test_the_math_of_sbml(changed, math, value):
    assert rates_at(changed(law(math)), [3.0, 2.0])[0] == pytest.approx((value - 1.2) / 2, rel=1e-13)


def test_rates_of_one_form_are_evaluated_together(changed, monkeypatch):
    def more(model):
        for number in range(1, 6):
            copy = model.getReaction("off").clone()
            copy.setId(f"off{number}"), copy.getKineticLaw().setMath(formula(f"{number} * k_basal * pP^2"))
            model.addReaction(copy)

    monkeypatch.setattr(rates, "_MANY_RATES", 1)
    np.testing.assert_allclose(
        rates_at(changed(more), [3.0, 2.0]), np.array([1, -1]) * (2 - 0.6 + 3), rtol=1e-13
    )


def test_a_growing_compartment_dilutes(changed):
    model = changed(lambda model: rule(model, "cell", "0.5 * cell", "createRateRule"))
    np.testing.assert_allclose(rates_at(model, [3.0, 2.0, 2.0]), [1.4 - 1.5, -1.4 - 1, 1], rtol=1e-13)


def test_events_at_an_estimated_time_and_in_a_window(changed):
    def edit(model):
        for name in ("on", "off"):
            model.getReaction(name).getKineticLaw().setMath(formula("0"))
        event(model, "time >= 1.5 * k_off", pP="pP + time")
        event(model, "time > 2.5 && time < 2.5001", pP="2 * pP")

    def expected(p):
        times = MEASURED["time"].to_numpy()
        level = 1.5 * 10 ** p[2] * ((times > 1.5) * 1.0 + (times > 2.5))
        return -jnp.sum(
            jax.scipy.stats.norm.logpdf(MEASURED["measurement"].to_numpy(), 10 ** p[3] * level, p[4])
        )

    model = changed(edit, measurements=("starved", ""))
    np.testing.assert_allclose(
        ods.gradient(model.problem, model.p).gradient, jax.jit(jax.grad(expected))(model.p), rtol=1e-7
    )


REFUSED = {
    "an algebraic rule": {"edit": lambda model: model.createAlgebraicRule().setMath(formula("P - 1"))},
    "a constraint": {"edit": lambda model: model.createConstraint().setMath(formula("P < 1"))},
    "the delay of the event": {"edit": lambda model: event(model, P="1").createDelay().setMath(formula("1"))},
    "the priority of the event": {
        "edit": lambda model: event(model, P="1").createPriority().setMath(formula("1"))
    },
    "the trigger of the event 1": {"edit": lambda model: event(model, "P == 1", P="1")},
    "the package 'comp'": {
        "model": (
            'level="3"',
            f'xmlns:comp="{COMP}" comp:required="true" level="3"',
        )
    },
    "the function delay": {"edit": law("delay(pP, 1)")},
    "the function rateOf": {"edit": law("rateOf(P)")},
    "'cell' changes by an assignment rule": {"edit": lambda model: rule(model, "cell", "1 + time")},
    "'k_of' is not defined": {"edit": law("k_of")},
    "'k_off' has no value": {"parameters": ("k_off", "other")},
    "defined in terms of itself": {"edit": law("off")},
    "model.xml, line": {"model": ("</listOfSpecies>", "")},
    "row 2: cannot read the formula": {"observables": ("scale * pP", "__import__('os').getcwd()")},
    "is not an identifier": {"parameters": ("sigma", "sigma; import os")},
    "sets 'ligands'": {"conditions": ("ligand", "ligands")},
    "row 9: there is no condition 'higher'": {"measurements": ("high", "higher")},
    "blot takes 1 noiseParameters": {"observables": ("sigma", "noiseParameter1_blot")},
    "the time 'soon' is not a number": {"measurements": ("\t8\t", "\tsoon\t")},
    "nothing is downloaded": {"problem": ("[model.xml]", "['http://127.0.0.1:9/model.xml']")},
    "absent.tsv cannot be read": {"problem": ("conditions.tsv", "absent.tsv")},
    "format_version of 1 or 2": {"problem": ("version: 1", "version: 3")},
    "separated by commas": {"measurements": ("\t", ",")},
    "separated by semicolons": {"parameters": ("\t", ";")},
    "conditions.tsv: the columns are separated by spaces": {"conditions": ("\t", "  ")},
    "row 2 .* has no tabs": {"observables": ("blot\tscale * pP\t", "blot,scale * pP,")},
    "the header is in row 3.*'Blots'": {"measurements": ("observableId", "Blots\t\t\n\nobservableId")},
    "needs a decimal point": {"measurements": ("2.26", "2,26")},
    "no column time": {"measurements": ("time", "hours")},
    "the column ligand is there twice": {"conditions": ("ligand\n", "ligand\tligand\n")},
    "the column lowerBound is there twice": {"parameters": ("upperBound", "lowerBound ")},
    "the key sbml_files is there twice": {"problem": ("condition_files", "sbml_files")},
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_is_not_supported_or_is_wrong_is_refused_by_name(changed, cause):
    with pytest.raises(ods.InputError, match=cause):
        changed(**REFUSED[cause])


RESTING = "preequilibrationConditionId"
WARNED = {
    "the parameter 'Cell'; did you mean 'cell'": {
        "parameters": ("\nsigma", "\nCell\tlin\t0\t9\t2\t0\nsigma")
    },
    "'Preequilibration condition ID' is read as": {
        "measurements": (RESTING, "Preequilibration condition ID")
    },
    "'LowerBound' is read as": {"parameters": ("lowerBound", "LowerBound")},
    "'Measurement_Files' is read as": {"problem": ("measurement_files", "Measurement_Files")},
    "'Time' is ignored, since there is also": {"measurements": ("measurement\n", "measurement\tTime\n")},
    "did you mean 'noiseDistribution'": {"observables": ("noiseFormula", "noiseFormula\tnoiseDistrib")},
    "did you mean 'mapping_files'": {"problem": ("problems:", "maping_files: []\nproblems:")},
    "'noiseDistribution' is ignored, since a measurement table": {
        "measurements": (
            "\nblot\tstarved\tlow\t0\t2.26",
            "\tnoiseDistribution\nblot\tstarved\tlow\t0\t2.26\tlaplace",
        )
    },
}


@pytest.mark.parametrize("cause", WARNED)
def test_a_column_or_key_that_is_spelt_otherwise_is_named(changed, cause):
    with pytest.warns(UserWarning, match=cause):
        model = changed(**WARNED[cause])
    assert ods.value(model.problem, model.p).value == pytest.approx(float(closed_form(model.p)), rel=1e-6)
    assert model.bounds[0][0] == -3


@pytest.mark.filterwarnings("error")
def test_parameters_directions_and_bounds_are_read_by_name(changed):
    model = changed(parameters=("sigma", "a_sigma"), observables=("sigma", "a_sigma"))  # First if sorted.
    problem, names, u = model.problem, list(model.names), np.arange(1.0, 6.0)
    hessian, gradient = jax.jit(jax.hessian(closed_form))(model.p), jax.jit(jax.grad(closed_form))(model.p)
    p, along = pd.Series(model.p, names), pd.Series(u, names)[::-1]

    def same(found, expected):
        np.testing.assert_allclose([found[name] for name in names], expected, rtol=1e-5)

    for given, direction in ((dict(p), u), (p[::-1], along), (OrderedDict(p[::-1]), dict(along))):
        same(ods.hvp(problem, given, direction).hvp, hessian @ u)
    np.testing.assert_allclose(ods.hvp(problem, model.p, along).hvp, hessian @ u, rtol=1e-5)
    same(ods.hessian(problem, p, **TIGHT).hessian["k_off"], hessian[2])
    whole = ods.value(problem, dict(p) | {"scale": 1})
    assert whole.value == pytest.approx(float(closed_form(model.p)), rel=1e-6)
    same(ods.hessian(problem, dict(p), **TIGHT).gradient, gradient)
    for wrong, cause in ((p[:-1], "no entry for 'a_sigma'"), (p.rename({"k_off": "koff"}), "entry 'koff'")):
        with pytest.raises(ods.InputError, match=cause):
            ods.value(problem, wrong)

    lower, upper = (pd.Series(side, names)[::-1] for side in model.bounds)
    for start, bounds in ((dict(p), model.bounds), (model.p, (lower, upper)), (p, (lower, dict(upper)))):
        found = ods.fit(problem, start, bounds, starts=[p[::-1]], max_iterations=0, covariance=False)
        space = found.search.model.space
        same(dict(zip(found.labels, space.lower, strict=True)), model.bounds[0])
        same(dict(zip(found.labels, found.runs[1].p, strict=True)), model.p)
        assert found.value == pytest.approx(float(closed_form(model.p)), rel=1e-6)


def test_without_the_extra_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setattr(reader, "find_spec", lambda name: None)
    with pytest.raises(ods.InputError, match=r"pip install 'odesens\[petab\]'"):
        ods.read_petab(EXAMPLE / "problem.yaml")
