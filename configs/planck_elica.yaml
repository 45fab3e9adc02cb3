# Planck 2018 SMICA temperature at Nside 128, with ELiCA's EE spectra: tau, logA and ns.
data:
  map: public:planck/map_smica_nside_128.fits
  unit: uK                  # the header states none
  mask: public:planck/com_mask_cutoff_0.9_nside_128.fits
  noise: {add_rms: 10}      # the smoothed map has next to no noise of its own
  beam: {fwhm_arcmin: 60}
estimator: {lmax: 250, lmax_signal: 383, engine: iterative}
likelihood:
  - {name: low_TT, kind: hamimeche_lewis, lmax: 29}
  - {name: high_TT, kind: chi2, lmin: 30}
  - {name: low_EE, dataset: "public:elica/elica.dataset"}
theory: camb
params:
  tau: {prior: {min: 0.02, max: 0.12}, ref: 0.055}
  logA: {prior: {min: 2.5, max: 3.5}, ref: 3.044}
  ns: {prior: {min: 0.8, max: 1.2}, ref: 0.965}
bandpowers: {width: 30}
seed: 1
output: chains/planck_elica
