# Planck 2018 SMICA temperature at Nside 16: the primordial amplitude and tilt from large scales.
data:
  map: public:planck/map_smica_nside_16.fits
  unit: uK                  # the header states none
  mask: public:planck/com_mask_cutoff_0.9_nside_16.fits
  noise: {add_rms: 0.3}     # the smoothed map has next to no noise of its own
  beam: {fwhm_arcmin: 640}
estimator: {lmax: 47, lmax_signal: 47}   # the map has no power above l = 47
theory: camb
params:
  logA: {prior: {min: 1.6, max: 4.5}, ref: 3.044}
  ns: {prior: {min: 0.5, max: 1.5}, ref: 0.965}
fiducial:
  file: public:planck/COM_PowerSpect_CMB-base-plikHM-TTTEEE-lowl-lowE-lensing-minimum-theory_R3.01.txt
seed: 1
output: chains/planck
