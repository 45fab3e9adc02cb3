# A simulated patch from the ground, free of foregrounds: a limit on r from Q and U.
# The footprint is that of the Simons Observatory's small telescopes.
data:
  simulate: {nside: 128, params: {r: 0}}
  fields: QU
  mask: {file: "public:so_sat/nhits_SAT_r7.FITS", relative_threshold: 0.01}
  noise:
    uk_arcmin: 2            # in each of Q and U, at the deepest pixel
    hits: public:so_sat/nhits_SAT_r7.FITS
    knee: 50
    slope: -2.5
  beam: {fwhm_arcmin: 30}
estimator: {lmin: 30, lmax: 259, lmax_signal: 383, bands: 10}
theory: camb
params:
  r: {prior: {min: 0, max: 0.1}, ref: 0.001}
likelihood: {kind: hamimeche_lewis}
seed: 1
output: chains/patch
