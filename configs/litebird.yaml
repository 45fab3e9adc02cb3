# A simulated LiteBIRD-like sky, free of foregrounds: tau, r and logA from T, Q and U.
data:
  simulate: {nside: 16, params: {tau: 0.054, r: 0.01, logA: 3.044}}
  fields: TQU
  mask: {galactic_cut_deg: 20}
  noise:
    T: {rms: 1}             # regularising: temperature is limited by cosmic variance anyway
    P: {uk_arcmin: 2.2, uneven: 2}
  beam: {fwhm_arcmin: 510}
estimator: {lmax: 32, lmax_signal: 47}
theory: camb
params:
  tau: {prior: {min: 0.02, max: 0.12}, ref: 0.06}
  r: {prior: {min: 0, max: 0.1}, ref: 0.01}
  logA: {prior: {min: 2.5, max: 3.5}, ref: 3.04}
likelihood: {kind: hamimeche_lewis}   # the chi-squared is a poor guide to r at low l
seed: 1
output: chains/litebird
