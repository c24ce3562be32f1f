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

# DVC reads a stage's inputs even for --dry, so inputs.json is kept in git. So is metrics.json, for showing.
stages:
  inputs:
    desc: Digest the source files, data and versions that each study depends on.
    cmd: python inputs.py inputs.json ${options}
    always_changed: true
    outs:
      - inputs.json:
          cache: false
          persist: true

  study:
    foreach: ${studies}
    do:
      cmd:
        - odesens reproduce ${item} --out out/studies ${options}
        - mkdir -p out/studies/${item} # stays empty if the study lacks its data
      params:
        - options
        - inputs.json:
            - ${item}
      outs:
        - out/studies/${item}:
            cache: false

  metrics:
    desc: Gather the headline numbers of every study.
    cmd: python metrics.py out/studies metrics.json
    always_changed: true
    deps:
      - out/studies
    metrics:
      - metrics.json:
          cache: false
          persist: true
