# Flat wCDM from mock BAO distances and a prior on the baryon density.
# From the root of a clone: cobaya-run benchmarks/cosmology/bao.yaml -o chains/bao
theory:
  camb:
    path: global
    stop_at_error: True

likelihood:
  bao:
    class: benchmarks.cosmology.likelihood.MockBAO
    python_path: .

params:
  H0:
    prior: {min: 40, max: 100}
    ref: {dist: norm, loc: 70, scale: 2}
    proposal: 2
    latex: H_0
  ombh2:
    prior: {dist: norm, loc: 0.0222, scale: 0.0005}
    ref: {dist: norm, loc: 0.0222, scale: 0.0005}
    proposal: 0.0005
    latex: \Omega_\mathrm{b} h^2
  omch2:
    prior: {min: 0.01, max: 0.4}
    ref: {dist: norm, loc: 0.12, scale: 0.005}
    proposal: 0.005
    latex: \Omega_\mathrm{c} h^2
  w:
    prior: {min: -2.5, max: -0.3}
    ref: {dist: norm, loc: -1, scale: 0.05}
    proposal: 0.05
    latex: w
  mnu: 0.06
  omegam:
    latex: \Omega_\mathrm{m}
  rdrag:
    latex: r_\mathrm{d}

sampler:
  lajax:
