# WMAP 7-year V x W temperature. Their noise is independent, so the cross-spectrum has no noise
# bias, and a rough noise level serves. The maps still hold foregrounds.
data:
  - &V
    map: public:wmap/wmap_band_iqumap_r9_7yr_V_v4_udgraded32.fits
    unit: mK                # the header states none
    mask: public:wmap/wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits
    noise: {rms: 22}        # instrument noise, and small-scale sky aliased into these pixels
    beam: {fwhm_arcmin: 21}
  - <<: *V
    map: public:wmap/wmap_band_iqumap_r9_7yr_W_v4_udgraded32.fits
    beam: {fwhm_arcmin: 13}
channels: cross
# These maps were averaged down without smoothing, so sky above l = 95 is aliased into them and a
# run warns of it. That part is common to V and W, and does not cancel in the cross-spectrum.
estimator: {lmax: 30, lmax_signal: 95}
theory: camb
params:
  logA: {prior: {min: 2.0, max: 4.0}, ref: 3.044}
seed: 1
output: chains/wmap_cross
