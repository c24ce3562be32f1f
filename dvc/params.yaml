# Options of `odesens reproduce`. For a cluster, put `scheduler: ADDRESS` in place of `workers`.
options:
  quick: false
  exhaustive: false
  data: data
  workers: 2
