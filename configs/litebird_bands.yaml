# A simulated LiteBIRD-like sky in 15 bands, with Gaussian dust and synchrotron: tau and r from Q
# and U. The depths are those of arXiv:2202.02773, and the maps are smoothed to one beam.
data:
  - &band
    frequency_ghz: 40
    noise: {uk_arcmin: 37.42}
    simulate: {nside: 16, params: {tau: 0.054, r: 0.01, BBdust: 30, BBsync: 15}}
    fields: QU
    mask: {galactic_cut_deg: 20}
    beam: {fwhm_arcmin: 600}
  - {<<: *band, frequency_ghz: 50, noise: {uk_arcmin: 33.46}}
  - {<<: *band, frequency_ghz: 60, noise: {uk_arcmin: 21.31}}
  - {<<: *band, frequency_ghz: 68, noise: {uk_arcmin: 16.87}}
  - {<<: *band, frequency_ghz: 78, noise: {uk_arcmin: 12.07}}
  - {<<: *band, frequency_ghz: 89, noise: {uk_arcmin: 11.3}}
  - {<<: *band, frequency_ghz: 100, noise: {uk_arcmin: 6.56}}
  - {<<: *band, frequency_ghz: 119, noise: {uk_arcmin: 4.58}}
  - {<<: *band, frequency_ghz: 140, noise: {uk_arcmin: 4.79}}
  - {<<: *band, frequency_ghz: 166, noise: {uk_arcmin: 5.57}}
  - {<<: *band, frequency_ghz: 195, noise: {uk_arcmin: 5.85}}
  - {<<: *band, frequency_ghz: 235, noise: {uk_arcmin: 10.79}}
  - {<<: *band, frequency_ghz: 280, noise: {uk_arcmin: 13.8}}
  - {<<: *band, frequency_ghz: 337, noise: {uk_arcmin: 21.95}}
  - {<<: *band, frequency_ghz: 402, noise: {uk_arcmin: 47.45}}
channels: joint
foregrounds: [dust, sync]
estimator: {lmax: 32}       # the simulated sky ends here; the run warns that a real one would not
theory: camb
params:
  tau: {prior: {min: 0.02, max: 0.12}, ref: 0.06}
  r: {prior: {min: 0, max: 0.1}, ref: 0.01}
  clamp: 1.884              # 1e9 As exp(-2 tau), which the temperature's peaks fix
  BBdust: {prior: {min: 0, max: 200}, ref: 25}
  BBalphadust: {prior: {min: -1.5, max: 0.5}, ref: -0.42}
  BBbetadust: {prior: {min: 1.2, max: 2.0}, ref: 1.59}
  BBsync: {prior: {min: 0, max: 200}, ref: 12}
  BBalphasync: {prior: {min: -1.5, max: 0.5}, ref: -0.6}
  BBbetasync: {prior: {min: -4, max: -2}, ref: -3.1}
likelihood: {kind: hamimeche_lewis}   # the chi-squared is a poor guide to r at low l
fit: {tolerance: 0.1}       # in sigma; each further round costs a compression
seed: 1
output: chains/litebird_bands
