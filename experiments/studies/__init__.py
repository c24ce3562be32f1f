"""The studies of `odesens reproduce`.

Each is a module of this package with a function `run(context: Context) -> Findings` (see `study.py`). This
file only names them, so that listing them imports no numerical code.
"""

STUDIES: dict[str, str] = {
    "control": "Ozyurt & Barton, Tables 4.1 and 4.2: cost of a product for van der Pol control",
    "heat": "Ozyurt & Barton, Table 4.3 and the slides' work counters: the 2-D heat equation",
    "canned-food": "Ozyurt & Barton, Table 4.5: sterilisation of canned food",
    "truncated-newton": "Ozyurt & Barton's proposal: optimal control by truncated Newton",
    "difference-step": "Nandi & Singh, Figure 1: the error of a difference against its step",
    "hessian-cost": "Nandi & Singh, Tables 1 and 2: where the time goes, and the ODEs integrated",
    "hessian-growth": "Nandi & Singh, section 7: how a Hessian's cost grows with states and parameters",
    "lorenz-fit": "Nandi & Singh, Figures 3 and 4a: fitting the Lorenz system",
    "supernova-fit": "Nandi & Singh, Figures 4b and 5 and Table 4: fitting three supernovae (needs data)",
    "tank-fit": "Nandi & Singh, Figures 4c and 6 and Table 5: fitting the two tanks (needs data)",
    "work-precision": "Error against time for the methods, over the catalogue",
    "stiff": "Whether differentiating the discretisation loses on stiff problems",
    "crossover": "Where adjoint methods overtake forward ones as parameters grow",
    "error-estimate": "The estimate of a derivative's error against its true error",
    "auto": "The automatic choice against the fastest method that is as accurate",
    "interpolation": "Petzold et al., section 3.2: Hermite against polynomial interpolation",
    "checkpoints": "Petzold et al., section 3.2: memory against time for the checkpoint schemes",
    "backsolve": "When integrating the state backward diverges",
    "adda": "Petzold et al., section 4: discrete and continuous adjoints on adaptive meshes",
    "petab": "Published models: the cheapest Hessian, and Hessians against Fisher and BFGS (needs data)",
}
