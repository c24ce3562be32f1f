# Run `dvc repro` in this folder, in an environment that has odesens[pipeline].
vars:
  - studies:
      - control
      - heat
      - canned-food
      - truncated-newton
      - difference-step
      - hessian-cost
      - hessian-growth
      - lorenz-fit
      - supernova-fit
      - tank-fit
      - work-precision
      - stiff
      - crossover
      - error-estimate
      - auto
      - interpolation
      - checkpoints
      - backsolve
      - adda
      - petab

stages:
  inputs:
    desc: List the source files, data and versions that each study depends on, with their digests.
    cmd: python inputs.py out/inputs ${options}
    always_changed: true
    outs:
      - out/inputs:
          cache: false

  study:
    foreach: ${studies}
    do:
      cmd:
        - odesens reproduce ${item} --out out/studies ${options}
        - mkdir -p out/studies/${item} # stays empty if the study lacks its data
      params:
        - options
      deps:
        - out/inputs/${item}.txt
      outs:
        - out/studies/${item}:
            cache: false
            persist: true # or --dry would look in the run cache, for inputs that a fresh clone lacks

  metrics:
    desc: Gather the headline numbers of every study.
    cmd: python metrics.py out/studies metrics.json
    deps:
      - metrics.py
      - out/studies
    metrics:
      - metrics.json:
          cache: false
          persist: true
