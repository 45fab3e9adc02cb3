# The six bands of the Simons Observatory's small telescopes, simulated with a lensed CMB, PySM's
# foregrounds and red noise: a limit on r. The depths are those of T, so Q and U have sqrt(2) more.
data:
  - &band
    frequency_ghz: 27
    fields: QU
    frame: equatorial
    mask:                   # C^-1 counts bright dust alike at any depth, so keep away from it
      file: public:so_sat/nhits_SAT_r7.FITS
      frame: equatorial
      relative_threshold: 0.05
      galactic_cut_deg: 30
    beam: {fwhm_arcmin: 91}
    noise: &noise
      uk_arcmin: 35
      knee: 30
      slope: -2.4
      hits: public:so_sat/nhits_SAT_r7.FITS
      frame: equatorial
      depth: weighted
      scale: 1.41421356
    simulate: &sky
      nside: 128
      params: {r: 0}
      add: {file: "public:so_sat/map_d1s1_equ_027ghz_r7_uKcmb_qu.fits", unit: uK, frame: equatorial}
  - <<: *band
    frequency_ghz: 39
    beam: {fwhm_arcmin: 63}
    noise: {<<: *noise, uk_arcmin: 21, knee: 30, slope: -2.4}
    simulate:
      <<: *sky
      add: {file: "public:so_sat/map_d1s1_equ_039ghz_r7_uKcmb_qu.fits", unit: uK, frame: equatorial}
  - <<: *band
    frequency_ghz: 93
    beam: {fwhm_arcmin: 30}
    noise: {<<: *noise, uk_arcmin: 2.6, knee: 50, slope: -2.5}
    simulate:
      <<: *sky
      add: {file: "public:so_sat/map_d1s1_equ_093ghz_r7_uKcmb_qu.fits", unit: uK, frame: equatorial}
  - <<: *band
    frequency_ghz: 145
    beam: {fwhm_arcmin: 17}
    noise: {<<: *noise, uk_arcmin: 3.3, knee: 50, slope: -3}
    simulate:
      <<: *sky
      add: {file: "public:so_sat/map_d1s1_equ_145ghz_r7_uKcmb_qu.fits", unit: uK, frame: equatorial}
  - <<: *band
    frequency_ghz: 225
    beam: {fwhm_arcmin: 11}
    noise: {<<: *noise, uk_arcmin: 6.3, knee: 70, slope: -3}
    simulate:
      <<: *sky
      add: {file: "public:so_sat/map_d1s1_equ_225ghz_r7_uKcmb_qu.fits", unit: uK, frame: equatorial}
  - <<: *band
    frequency_ghz: 280
    beam: {fwhm_arcmin: 9}
    noise: {<<: *noise, uk_arcmin: 16, knee: 100, slope: -3}
    simulate:
      <<: *sky
      add: {file: "public:so_sat/map_d1s1_equ_280ghz_r7_uKcmb_qu.fits", unit: uK, frame: equatorial}
channels: joint
foregrounds: [dust, sync]
# The simulated sky ends at lmax_signal; the run warns that a real one would not.
estimator: {lmin: 30, lmax: 259, lmax_signal: 383, bands: 10, engine: iterative, accuracy: 0.3}
theory: camb
params:                     # the `ref` values and EEtoBB are rough levels of these foregrounds
  r: {prior: {min: -0.02, max: 0.1}, ref: 0}   # it straddles zero, so that a bias would show
  BBdust: {prior: {min: 0, max: 200}, ref: 26}
  BBalphadust: {prior: {min: -2, max: 1}, ref: -0.45}
  BBbetadust: {prior: {dist: norm, loc: 1.55, scale: 0.5}, ref: 1.53}
  BBsync: {prior: {min: 0, max: 50}, ref: 1.1}
  BBalphasync: {prior: {min: -3, max: 1}, ref: -1.2}
  BBbetasync: {prior: {dist: norm, loc: -3, scale: 0.6}}
  BBdustsynccorr: {prior: {min: -1, max: 1}, ref: 0}
  EEtoBB_dust: 2            # BB alone is fitted: these set the weights, and the leak of E into B
  EEtoBB_sync: 6
likelihood: {kind: chi2, spectra: [BB]}
fit: {tolerance: 1, max_rounds: 4}   # in sigma
seed: 1
output: chains/so_bands
