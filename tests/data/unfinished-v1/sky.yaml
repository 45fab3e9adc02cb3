data:
  map: sky.fits
  mask: {galactic_cut_deg: 15}
  noise: {rms: 5}
  beam: {fwhm_arcmin: 1500}
estimator: {lmax: 10}
theory: sachs_wolfe
params:
  Q: {prior: {min: 5, max: 60}, ref: 10}
  n: {prior: {min: -1, max: 2.5}, ref: 0.5}
likelihood: hamimeche_lewis
sampler: {ensembles: 2, walkers: 8, autocorrelations: 30, r_minus_1: 0.05, checkpoint_seconds: 0.05}
workers: 1
seed: 3
output: out/sky
