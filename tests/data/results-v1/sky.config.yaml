data:
  simulate:
    nside: 4
    params: {Q: 18.0, n: 1.0}
  mask: {galactic_cut_deg: 15.0}
  noise: {rms: 20.0}
  beam: {fwhm_arcmin: 1200.0}
estimator: {lmax: 8, lmax_signal: 11}
theory:
  sachs_wolfe: {}
params:
  Q:
    prior: {min: 2.0, max: 60.0}
    ref: 18.0
    latex: Q_\mathrm{rms}
  n:
    prior: {dist: norm, max: 2.5, loc: 1.0, scale: 0.5}
sampler: {ensembles: 2, walkers: 4, max_steps: 60}
bandpowers: {width: 3}
workers: 1
seed: 3
output: out/sky
