# Planck 2018 SMICA temperature at Nside 128, through the first acoustic peak.
data:
  map: public:planck/map_smica_nside_128.fits
  unit: uK                  # the header states none
  mask: public:planck/com_mask_cutoff_0.9_nside_128.fits
  noise: {add_rms: 10}      # the smoothed map has next to no noise of its own
  beam: {fwhm_arcmin: 60}
estimator: {lmax: 250, lmax_signal: 383, engine: iterative}
theory: camb
params:
  logA: {prior: {min: 2.5, max: 3.5}, ref: 3.044}
  ns: {prior: {min: 0.8, max: 1.2}, ref: 0.965}
fiducial:
  file: public:planck/COM_PowerSpect_CMB-base-plikHM-TTTEEE-lowl-lowE-lensing-minimum-theory_R3.01.txt
bandpowers: {width: 30}
seed: 1
output: chains/planck128
