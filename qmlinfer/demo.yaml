# A simulated temperature sky, from which the primordial amplitude and tilt are recovered.
data:
  simulate: {nside: 32, params: {logA: 3.044, ns: 0.965}}   # the true values
  mask: {galactic_cut_deg: 20}
  noise: {rms: 15, uneven: 2}   # uK a pixel
  beam: {fwhm_arcmin: 280}
estimator: {lmax: 64, lmax_signal: 64}
theory: camb
params:
  logA: {prior: {min: 2.0, max: 4.0}, ref: 3.0}
  ns: {prior: {min: 0.6, max: 1.4}, ref: 1.0}
bandpowers: {width: 4}
seed: 2
output: chains/demo
