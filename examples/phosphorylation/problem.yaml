# A protein is phosphorylated at a basal rate, and faster once a ligand is added. The cells are at rest before.
# The measurements are simulated, from k_basal = 0.05, k_ligand = 0.3, k_off = 0.4, scale = 20 and sigma = 0.3.
#
#     odesens fit examples/phosphorylation/problem.yaml
format_version: 1
parameter_file: parameters.tsv
problems:
  - sbml_files: [model.xml]
    condition_files: [conditions.tsv]
    observable_files: [observables.tsv]
    measurement_files: [measurements.tsv]
