# Six LCDM parameters from a simulated temperature map of 3.1 million pixels.
data:
  simulate:
    nside: 512
    params: {ombh2: 0.02237, omch2: 0.12, cosmomc_theta: 0.0104092, tau: 0.0544, logA: 3.044, ns: 0.9649}
  mask: public:planck/com_mask_cutoff_0.9_nside_128.fits   # regraded to Nside 512
  noise: {uk_arcmin: 300, uneven: 3}
  beam: {fwhm_arcmin: 13}
estimator: {lmax: 1000, lmax_signal: 1024, engine: iterative}
theory: camb
params:
  ombh2: {prior: {min: 0.015, max: 0.03}, ref: 0.0224}
  omch2: {prior: {min: 0.08, max: 0.16}, ref: 0.12}
  cosmomc_theta: {prior: {min: 0.0102, max: 0.0106}, ref: 0.01041}
  tau: {prior: {dist: norm, loc: 0.0544, scale: 0.007, min: 0.01}}   # temperature cannot fix it
  logA: {prior: {min: 2.5, max: 3.5}, ref: 3.044}
  ns: {prior: {min: 0.8, max: 1.2}, ref: 0.965}
bandpowers: {width: 30}
seed: 1
output: chains/megapixel
